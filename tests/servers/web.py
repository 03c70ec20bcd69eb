"""A web server on loopback, in a thread, that answers as a test tells it."""

import json
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

import pytest


class Asked(NamedTuple):
    target: str
    path: str
    query: dict
    headers: dict
    body: bytes


class Reply:
    """`body` is text, bytes, what JSON can hold, or an iterator of chunks."""

    def __init__(self, body="", status=200, **headers):
        body = json.dumps(body) if isinstance(body, dict | list) else body
        self.body, self.status = body.encode() if isinstance(body, str) else body, status
        self.headers = {name.replace("_", "-"): value for name, value in headers.items()}


class Web:
    """`answer` is a reply or its body, or a function from what was asked to either."""

    def __init__(self, tls=None):
        self.answer, self.asked, self.closing = "", [], threading.Event()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.web = self
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' * bool(tls)}://127.0.0.1:{self._server.server_port}"
        self._thread = threading.Thread(target=self._server.serve_forever, args=[0.01])

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.closing.set()
        self._server.shutdown()
        self._server.server_close()
        self._thread.join()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self, body=b""):
        web, parts = self.server.web, urlsplit(self.path)
        headers = {name.lower(): value for name, value in self.headers.items()}
        web.asked.append(
            asked := Asked(self.path, parts.path, dict(parse_qsl(parts.query)), headers, body)
        )
        reply = web.answer(asked) if callable(web.answer) else web.answer
        reply = reply if isinstance(reply, Reply) else Reply(reply)
        is_whole = isinstance(reply.body, bytes)
        length = {"content-length": len(reply.body)} if is_whole else {}
        with suppress(OSError):  # the client has had enough
            self.send_response_only(reply.status)
            for name, value in (length | reply.headers).items():
                self.send_header(name, value)
            self.end_headers()
            for chunk in [reply.body] if is_whole else reply.body:
                self.wfile.write(chunk)

    def do_POST(self):
        self.do_GET(self.rfile.read(int(self.headers["Content-Length"])))

    def log_message(self, *_):
        pass


@contextmanager
def receiver(statuses=None):
    """Yield a server's address and the JSON that is posted to it. It answers 200, or `statuses`."""
    posts = []

    def answer(asked):
        status = statuses[len(posts)] if statuses else 200
        posts.append(json.loads(asked.body))
        return Reply(status=status)

    with Web() as server:
        server.answer = answer
        yield server.url, posts


@pytest.fixture
def web(monkeypatch):
    """With no proxy of the machine's in the way."""
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    with Web() as server:
        yield server
