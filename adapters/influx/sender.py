"""Points as line protocol, and one attempt at writing them."""

import httpx
import urllib3
from influxdb_client import InfluxDBClient
from influxdb_client import Point as Line
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException

from adapters.influx.address import Database
from adapters.influx.http import client_settings, explain, refusal
from adapters.ports import Point, UnreachableError

_PRECISION = "ms"  # the one name that every version reads alike: 1.x takes "us" for "ns"
_BAD_DATA = (400, 422)
_TIMEOUT_S = 10.0


class RejectedError(Exception):
    """The server stored what it could, and will never take the rest."""


def to_line(point: Point) -> str:
    """Empty if no value can be stored. All numbers go as floats, as a field has one type."""
    line = Line(point.measurement).time(round(1000 * point.at.timestamp()), _PRECISION)
    for label, text in point.labels.items():
        line.tag(label, text.replace("\\", "/"))  # the protocol has no safe escape for it
    for name, value in point.values.items():
        line.field(name, " ".join(value.splitlines()) if isinstance(value, str) else float(value))
    return str(line.to_line_protocol()).encode(errors="replace").decode()


class Sender:
    """Writes at once and raises. The client's default writer would only log a failure."""

    def __init__(self, database: Database) -> None:
        self._database = database
        timeout_s = max(database.timeout_s, _TIMEOUT_S)
        self._v1 = httpx.Client(**client_settings(database), timeout=timeout_s)
        self._v2 = InfluxDBClient(
            database.url,
            database.token,
            org=database.org or "-",  # InfluxDB 3 has none, but the client insists
            timeout=round(1000 * timeout_s),
            ssl_ca_cert=database.ca_certificate and str(database.ca_certificate),
        )

    def close(self) -> None:
        self._v1.close()
        self._v2.close()

    def send(self, lines: list[str]) -> None:
        post = self._post_v1 if self._database.version == 1 else self._post_v2
        try:
            status, body = post("\n".join(lines).encode())
        except (httpx.HTTPError, urllib3.exceptions.HTTPError, OSError) as error:
            raise UnreachableError(f"{self._database.url}: {explain(error)}") from error
        if status != 204 and status != 200:
            failure = RejectedError if status in _BAD_DATA else UnreachableError
            raise failure(f"{self._database.url}: {refusal(status, body)}")

    def _post_v1(self, content: bytes) -> tuple[int | None, object]:
        query = {"db": self._database.name, "precision": _PRECISION}
        response = self._v1.post("write", params=query, content=content)
        return response.status_code, response.content

    def _post_v2(self, content: bytes) -> tuple[int | None, object]:
        try:
            writer = self._v2.write_api(SYNCHRONOUS)
            writer.write(self._database.name, record=content, write_precision=_PRECISION)
        except ApiException as error:
            return error.status, error.body or error.reason
        return 204, b""
