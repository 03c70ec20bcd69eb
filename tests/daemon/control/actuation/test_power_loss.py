"""What must be on the disk, or back in the PLC, before the daemon can be gone."""

import asyncio

from adapters.simulated_plc.links import Gateway
from tests.daemon.control.actuation.test_levels import LEVELS, OWN, pairs
from tests.rigs import Insisting, asynchronous, minutes
from tests.towns.build import rig_of
from tests.towns.village import VILLAGE


class Disk:
    """Follows a journal's statements. In WAL mode only a commit under FULL waits for the disk."""

    def __init__(self):
        self.safe, self._pending, self._is_full = [], [], False

    def trace(self, statement):
        if statement.startswith("PRAGMA synchronous ="):
            self._is_full = statement.endswith("FULL")
        elif statement == "COMMIT" and self._is_full:
            self.safe += self._pending
            self._pending.clear()
        elif statement.startswith(("INSERT", "REPLACE")):
            self._pending.append(statement)

    def has(self, *words):
        return any(all(word in statement for word in words) for statement in self.safe)


@asynchronous
async def test_each_write_and_the_sites_own_levels_are_on_the_disk_before_the_plc_hears(tmp_path):
    keys, planner = 'live.by_levels = ["Assist"]', Insisting(Duty=1, Assist=1)
    async with rig_of(tmp_path, VILLAGE, keys, planner=planner) as rig:
        disk, deliver, was_safe = Disk(), rig.plc.write, {}
        rig.journal.database._connection.set_trace_callback(disk.trace)

        def write(signal, value):
            if signal != "plc.heartbeat":
                audited = signal.replace(".order", ".command")
                is_safe = disk.has("audit", f"'{audited}'", f"'{value:g}'" * (audited == signal))
                is_safe &= "_level" not in signal or disk.has("documents", "'levels'")
                was_safe.setdefault(signal, is_safe)
            return deliver(signal, value)

        rig.plc.write = write
        await minutes(rig, 5)
        assert was_safe.keys() >= {"Duty.claim", "Duty.order", "Assist.start_level"}
        assert all(was_safe.values()), was_safe


@asynchronous
async def test_a_daemon_that_stops_waits_for_slow_reads_to_put_the_own_levels_back(
    tmp_path, monkeypatch
):
    planner = Insisting(Duty=1, Assist=1)
    async with rig_of(tmp_path, VILLAGE, LEVELS, "live.dispatch_s = 10", planner=planner) as rig:
        rig.plc.read = Gateway(rig.plc, lambda _: 20).read
        await minutes(rig, 4)
        assert pairs(rig)["Assist"].start_m > OWN["Assist"].stop_m

        async def sleep(_):
            rig.let_time_pass(5)

        monkeypatch.setattr(asyncio, "sleep", sleep)
        await rig.loop.stop(patience_s=45)
        assert pairs(rig) == OWN
