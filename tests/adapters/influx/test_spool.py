"""The spool's file, damaged or deleted. The server is away throughout."""

from contextlib import closing
from datetime import UTC, datetime

import pytest

from adapters.influx.address import InfluxDatabase
from adapters.influx.recorder import InfluxRecorder
from adapters.ports import Point
from tests.servers.process import free_port, wait_until

POINT = Point("plan", datetime(2026, 1, 1, tzinfo=UTC), {}, {"kw": 1.0})


@pytest.mark.parametrize("befalls", ["damaged", "deleted"])
def test_a_new_spool_is_begun_and_the_loss_is_told(tmp_path, befalls):
    spool, away = tmp_path / "spool", InfluxDatabase(f"http://127.0.0.1:{free_port()}", "plant")
    with closing(InfluxRecorder(away, spool, 10**6)) as recorder:
        recorder.record([POINT] * 5)
        wait_until(lambda: recorder.waiting == 5)
        spool.unlink() if befalls == "deleted" else spool.write_bytes(b"noise" * 5000)
        recorder.record([POINT] * 2)
        wait_until(lambda: recorder.waiting == 2)
        assert befalls in recorder.trouble
    assert spool.stat().st_mode & 0o777 == 0o600
