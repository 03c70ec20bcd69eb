import socket
import threading
from contextlib import ExitStack, contextmanager

import httpx
import pytest
import uvicorn

from daemon.console.web.server import build_app, open_context
from tests.daemon.console.town import PASSWORD, running


@contextmanager
def serving(site, journal):
    """A console on a real socket, in this process, which starts sooner than one of its own."""
    with (
        open_context(site, journal, {}) as context,
        socket.create_server(("127.0.0.1", 0)) as listener,
    ):
        config = uvicorn.Config(build_app(context), log_config=None, lifespan="off", ws="none")
        server, url = uvicorn.Server(config), f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            with httpx.Client(base_url=url, timeout=200, trust_env=False, verify=False) as client:
                client.get("/login")
                yield client
        finally:
            server.should_exit = True
            thread.join()


def log_in(client, name="olga"):
    token = client.post("/api/v1/login", json={"name": name, "password": PASSWORD}).json()["token"]
    client.cookies.clear()
    client.headers["authorization"] = f"Bearer {token}"
    return client


@pytest.fixture(scope="session")
def still_town(tmp_path_factory):
    """For tests that change nothing."""
    with running(tmp_path_factory.mktemp("town")) as town:
        yield town


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def console_of(stack):
    return lambda town, site=None: stack.enter_context(
        serving(site or town.site, town.rig.journal_path)
    )


@pytest.fixture
def town_with(stack, tmp_path):
    return lambda **tables: stack.enter_context(running(tmp_path, tables))
