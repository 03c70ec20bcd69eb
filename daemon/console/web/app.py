"""The application: routes, static files, and how a refusal reaches a person or a script."""

from importlib.metadata import version
from pathlib import Path
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse, RedirectResponse
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from daemon.console.users import LoginsError
from daemon.console.views.studies import NoSuchPlanError
from daemon.console.web import acting, pages, reading
from daemon.console.web.access import AppContext, is_open_to, may_view, token_of
from daemon.console.web.protection import Protection
from daemon.control.journal.database import JournalError
from daemon.reports.page import ASSETS, plotly_script
from twin.errors import InputError

API = "/api/v1"

_STATIC = Path(__file__).with_name("static")
_FILES = {
    file.name: file for file in (ASSETS / "charts.js", ASSETS / "theme.css", *_STATIC.iterdir())
}
_TYPES = {".js": "text/javascript", ".css": "text/css"}
_KEPT = {"cache-control": "max-age=86400"}


def build_app(context: AppContext) -> ASGIApp:
    # FastAPI's own documentation pages load their scripts from the internet.
    app = FastAPI(title="Hydrohelm", version=version("hydrohelm"), openapi_url=None)
    app.state.context = context
    for router, prefix in (
        (reading.router, API),
        (acting.router, API),
        (pages.router, ""),
        (pages.open_router, ""),
        (_files, ""),
    ):
        app.include_router(router, prefix=prefix)
    for kind in (HTTPException, RequestValidationError, InputError):
        app.add_exception_handler(kind, _refuse)
    keys = context.interface.site.console
    return Protection(app, [keys.host, *keys.names])


_files = APIRouter(include_in_schema=False)


@_files.get(f"{API}/openapi.json", dependencies=[Depends(may_view)])
def openapi(request: Request) -> JSONResponse:
    return JSONResponse(request.app.openapi())


@_files.get("/static/plotly.min.js")
def plotly() -> Response:
    return Response(plotly_script(), media_type=_TYPES[".js"], headers=_KEPT)


@_files.get("/static/{name}")
async def static(name: str) -> FileResponse:
    if (file := _FILES.get(name)) is None:
        raise HTTPException(404)
    return FileResponse(file, media_type=_TYPES.get(file.suffix), headers=_KEPT)


def _refuse(request: Request, error: Exception) -> Response:
    status, detail = _explained(error)
    path, context = request.url.path, request.app.state.context
    if request.method != "GET" or path.startswith(("/api/", "/figures/", "/static/")):
        return JSONResponse({"detail": detail}, status, getattr(error, "headers", None))
    if status == 401:
        return RedirectResponse(f"/login?{urlencode({'next': path})}", 303)
    values = {"detail": detail, "page": path.strip("/")}
    try:
        session = context.logins.session(token_of(request))
        if session or is_open_to(request):
            page = pages.render(context, session, "trouble", **values)
        else:
            page = pages.render(context, None, "trouble", now=None, **values)
    except InputError:
        page = pages.render(context, None, "trouble", now=None, **values)
    page.status_code = status
    return page


def _explained(error: Exception) -> tuple[int, str]:
    if isinstance(error, HTTPException):
        return error.status_code, error.detail
    if isinstance(error, RequestValidationError):
        # What was sent is not repeated: it may hold a password.
        faults = (f"{e['loc'][-1]}: {e['msg']}" for e in error.errors())
        return 422, "; ".join(faults).encode(errors="replace").decode()
    if isinstance(error, JournalError | LoginsError):
        return 503, str(error)
    return 404 if isinstance(error, NoSuchPlanError) else 409, str(error)
