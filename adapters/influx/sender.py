"""Points as line protocol, and one attempt at writing them."""

import re

import httpx
from influxdb_client import Point as Line

from adapters.influx.address import Database
from adapters.influx.http import client_settings, explain, refusal
from adapters.ports import Point, UnreachableError

_PRECISION = "ms"  # the one name that every version reads alike: 1.x takes "us" for "ns"
_STORED, _BAD_DATA, _TOO_LARGE = 204, (400, 422), 413
_PARTLY_STORED = 201  # from the hosted editions of version 3
# InfluxDB 3 answers 400 for its own troubles too, such as a full buffer, so the words must tell.
_BLAMES_A_LINE = re.compile(
    "pars|partial write|line protocol|conflict|column|field|retention", re.I
)
_TIMEOUT_S = 10.0


def to_line(point: Point) -> str:
    """Empty if no value can be stored. All numbers go as floats, as a field has one type."""
    line = Line(point.measurement).time(round(1000 * point.at.timestamp()), _PRECISION)
    for label, text in point.labels.items():
        line.tag(label, text.replace("\\", "/"))  # the protocol has no safe escape for it
    for name, value in point.values.items():
        line.field(name, " ".join(value.splitlines()) if isinstance(value, str) else float(value))
    return str(line.to_line_protocol()).encode(errors="replace").decode()


class Sender:
    """Writes at once and raises. InfluxDB's own client would not tell HTTP 200 from 204."""

    def __init__(self, database: Database) -> None:
        self._database = database
        timeout_s = max(database.timeout_s, _TIMEOUT_S)
        self._client = httpx.Client(**client_settings(database), timeout=timeout_s)

    def close(self) -> None:
        self._client.close()

    def send(self, lines: list[str]) -> str:
        """Why lines were refused for good, if any were. The rest are stored."""
        database = self._database
        try:
            response = self._post("\n".join(lines).encode())
        except (httpx.HTTPError, OSError) as error:
            raise UnreachableError(f"{database.url}: {explain(database, error)}") from None
        if (status := response.status_code) == _STORED:
            return ""
        cause, words = f"{database.url}: {refusal(database, response)}", response.text
        if status == _PARTLY_STORED:
            return cause
        if response.is_success:
            raise UnreachableError(
                f"{cause}; nothing was stored, as InfluxDB answers a write with HTTP 204. Check "
                "that `url` names the server and has no /api/v2 at its end"
            )
        is_a_proxys = words.lstrip().startswith("<")  # its page may speak of a header's field
        is_bad_data = status in _BAD_DATA and not is_a_proxys and _BLAMES_A_LINE.search(words)
        if not (status == _TOO_LARGE or is_bad_data):
            raise UnreachableError(cause)
        if len(lines) == 1 or "partial write" in words:
            return cause
        # Nothing was stored. Halving finds the bad lines, which are mostly of one measurement.
        lines, half = sorted(lines, key=lambda line: re.split("[ ,]", line)[0]), len(lines) // 2
        first, second = self.send(lines[:half]), self.send(lines[half:])
        return first or second

    def _post(self, content: bytes) -> httpx.Response:
        database = self._database
        if database.version == 1:
            route, target = "write", database.in_version_1
        else:  # InfluxDB 3 has no organisations, and ignores the name
            route, target = "api/v2/write", {"org": database.org or "-", "bucket": database.name}
        return self._client.post(
            route,
            params={**target, "precision": _PRECISION},
            content=content,
            headers={"Content-Type": "text/plain; charset=utf-8"},
        )
