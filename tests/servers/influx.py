"""Debian's InfluxDB 1.6, and VictoriaMetrics for the write path of versions 2 and 3."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import httpx

from tests.servers.install import INFLUXD, VICTORIA_METRICS
from tests.servers.process import ServerProcess, free_port, installed

CONFIG = """
reporting-enabled = false
bind-address = "127.0.0.1:{rpc_port}"
[meta]
dir = "meta"
[data]
dir = "data"
wal-dir = "wal"
[monitor]
store-enabled = false
[http]
bind-address = "127.0.0.1:{port}"
auth-enabled = {auth}
"""


class HttpServer(ServerProcess):
    login = None

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def request(self, method, path, **details):
        with httpx.Client(auth=self.login, trust_env=False, verify=False, timeout=60) as client:
            return client.request(method, self.url + path, **details).raise_for_status()


class Influxd(HttpServer):
    """`with Influxd(tmp_path) as server: server.query("CREATE DATABASE plant")`."""

    def __init__(self, folder, login=None):
        super().__init__(folder)
        self.login = login

    def command(self):
        auth = "true" if self.login else "false"
        config = self.folder / "influxdb.conf"
        config.write_text(CONFIG.format(rpc_port=free_port(), port=self.port, auth=auth))
        return [installed(INFLUXD), "run", "-config", config]

    def start(self):
        super().start()
        if self.login:
            self.query("CREATE USER {} WITH PASSWORD '{}' WITH ALL PRIVILEGES".format(*self.login))

    def query(self, statement, database="plant"):
        """The rows as dictionaries, with times in milliseconds."""
        query = {"db": database, "q": statement, "epoch": "ms"}
        (result,) = self.request("POST", "/query", params=query).json()["results"]
        assert "error" not in result, result
        found = result.get("series", [])
        return [dict(zip(s["columns"], row, strict=True)) for s in found for row in s["values"]]

    def write(self, lines, database="plant"):
        """Line protocol, with times in seconds."""
        query = {"db": database, "precision": "s"}
        self.request("POST", "/write", params=query, content="\n".join(lines))


class VictoriaMetrics(HttpServer):
    def command(self):
        address = f"-httpListenAddr=127.0.0.1:{self.port}"
        return [installed(VICTORIA_METRICS), address, "-retentionPeriod=100y"]

    def export(self, name):
        self.request("GET", "/internal/force_flush")
        lines = self.request("GET", "/api/v1/export", params={"match[]": name}).text.splitlines()
        return [json.loads(line) for line in lines]


class LikeVersion3(ThreadingHTTPServer):
    """A stand-in with the ways that InfluxDB 3's source shows. `behind` answers its queries."""

    def __init__(self, behind=None):
        super().__init__(("127.0.0.1", 0), _Version3Handler)
        self.url, self.behind = f"http://127.0.0.1:{self.server_port}", behind
        self.query_s, self.is_full, self.stored = 0, False, []

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01]).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client may hang up."""


class _Version3Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        query = dict(parse_qsl(urlsplit(self.path).query))
        query.pop("params", None)
        time.sleep(self.server.query_s)
        behind = self.server.behind
        self.answer(
            200, behind.request("GET", "/query", params=query).json() if behind else {"results": []}
        )

    def do_POST(self):
        lines = self.rfile.read(int(self.headers["Content-Length"])).decode().splitlines()
        if urlsplit(self.path).path != "/api/v2/write":
            return self.answer(200, {"links": {}})  # as version 2 and some proxies do
        if self.server.is_full:
            cause = "error from wal: wal buffer full with 100000 ops"
        elif any(line.startswith("typed") for line in lines):
            cause = "parsing for line protocol failed"
        else:
            self.server.stored += lines
            return self.answer(204, None)
        return self.answer(400, {"code": "invalid", "message": f"write buffer error: {cause}"})

    def answer(self, status, body):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(b"" if body is None else json.dumps(body).encode())

    def log_message(self, *_):
        pass
