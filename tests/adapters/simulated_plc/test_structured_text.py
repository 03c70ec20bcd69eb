import random
from collections import Counter
from contextlib import closing
from datetime import timedelta

import pytest

from adapters.signals import LARGEST_COUNT, order_word
from adapters.simulated_plc.logic import Plc
from adapters.simulated_plc.station import Station
from daemon.simulation.plant import build_plc
from tests.adapters.simulated_plc import structured_text
from tests.towns.build import START, site_of
from tests.towns.village import VILLAGE

OWNER, STRANGER = LARGEST_COUNT, 8

# Words that a programmer might take for a name. blark itself refuses those of the grammar.
RESERVED = {
    "IEC 61131-3": "abs add class clk concat configuration constant cu cv date delete div dt en "
    "eno eq et exp find from ge gt in initial_step insert interval ld le left len limit ln log "
    "lt max mid min move mux namespace ne null on overlap override p0 p1 priority pt pv q r ref "
    "replace resource retain right rs s sel single sr st step sub super task this time tod tof "
    "ton tp transition trunc using with",
    "CODESYS and TwinCAT": "adr bit bitadr cal get indexof ini params persistent pointer "
    "property reference ret set sizeof",
    "Siemens SCL": "any author begin const counter family goto label name nil ok region timer "
    "title variant version void",
}


class Panel:
    """The page's example at a 100 ms scan, with a pump whose feedback lags its starter."""

    def __init__(self, lag_s=0, scan_ms=100, **retained):
        self.io = structured_text.start("waterworks")
        self._lag, self._scan = timedelta(seconds=lag_s), timedelta(milliseconds=scan_ms)
        self._now = self._switched = timedelta()
        self._count = 0
        self.put(**{"level": 3.0, "pump_remote": True} | retained)

    def put(self, **values):
        """These all land before one scan."""
        assert values.keys() <= vars(self.io).keys()
        vars(self.io).update(values)
        self.scan()

    def scan(self):
        io, before = self.io, self.io.pump_starter
        self._now += self._scan
        structured_text.scan(io, self._now)
        if io.pump_starter != before:
            self._switched = self._now
        if self._now - self._switched >= self._lag:
            io.pump_running = io.pump_starter

    def wait(self, seconds):
        """Every state that the starter was in meanwhile."""
        states = set()
        for _ in range(round(timedelta(seconds=seconds) / self._scan)):
            self.scan()
            states.add(self.io.pump_starter)
        return states

    def order(self, run, token=OWNER, **with_it):
        self._count += 1
        self.put(pump_order=order_word(token, self._count, run), **with_it)

    def take(self):
        self.put(owner=OWNER)
        self.order(self.io.pump_command)
        self.put(pump_claim=True)
        assert self.io.pump_claim
        return self


def test_every_block_parses():
    parsed = [structured_text.parse(text) for text in structured_text.blocks()]
    assert parsed
    assert all(parsed)


@pytest.mark.parametrize("dialect", RESERVED)
def test_no_name_is_reserved(dialect):
    units = structured_text.units()
    names = set(units).union(*(unit.types for unit in units.values()))
    assert names & set(RESERVED[dialect].split()) == set()


@pytest.mark.parametrize("scan_ms", [100, 70, 2500])
def test_held_keeps_time_from_the_last_change_of_the_feedback(scan_ms):
    panel = Panel(lag_s=40, scan_ms=scan_ms)
    panel.wait(100)
    panel.put(level=1.0)
    panel.wait(40 + 600)
    assert panel.io.pump.held == pytest.approx(600, abs=1 + 2 * scan_ms / 1000)


def test_held_stops_and_starts_wraps_at_the_largest_int():
    panel = Panel(scan_ms=60_000)
    panel.wait(30 * 3600)
    assert panel.io.pump.held == LARGEST_COUNT
    panel.io.pump.starts = LARGEST_COUNT
    panel.put(level=1.0)
    panel.scan()
    assert (panel.io.pump.held, panel.io.pump.starts) == (0, 0)


def test_a_pump_found_running_is_not_a_start():
    panel = Panel(level=1.0, pump_running=True)
    panel.wait(1)
    assert panel.io.pump.starts == 0
    for level in (4.5, 1.0, 3.0):
        panel.put(level=level)
    assert panel.io.pump.starts == 1


def test_the_first_scan_clears_a_retained_owner_and_claim():
    panel = Panel(owner=OWNER, pump_claim=True, pump_order=order_word(OWNER, 1, True))
    assert (panel.io.owner, panel.io.pump_claim, panel.io.pump_starter) == (0, False, False)


def test_the_first_scan_clears_them_even_if_the_blocks_are_retentive():
    panel = Panel().take()
    panel.put(firstscan=True)
    assert (panel.io.owner, panel.io.pump_claim) == (0, False)


def test_the_watchdog_lets_go_for_good():
    panel = Panel().take()
    for beat in (1, 2, 3):
        panel.put(heartbeat=beat)
        panel.wait(59.5)
        assert (panel.io.owner, panel.io.pump_claim) == (OWNER, True)
    panel.wait(1)
    assert (panel.io.owner, panel.io.pump_claim) == (0, False)
    panel.put(heartbeat=4, owner=OWNER)
    assert (panel.io.owner, panel.io.pump_claim) == (OWNER, False)


@pytest.mark.parametrize("after_s", [0, 20])
@pytest.mark.parametrize("run", [True, False])
def test_a_slow_start_or_stop_survives_a_takeover_and_a_hand_back(run, after_s):
    panel = Panel(lag_s=40, level=4.5 if run else 1.0)
    panel.wait(45)
    panel.put(owner=OWNER)
    panel.order(not run)  # the daemon read the pump just before it switched
    panel.put(level=1.0 if run else 4.5)
    panel.io.level = 3.0
    panel.wait(after_s)
    panel.put(pump_claim=True)
    assert panel.wait(5) == {run}
    assert (panel.io.pump_claim, panel.io.pump_command) == (True, run)
    assert panel.io.pump_running != run
    panel.put(pump_claim=False)
    assert panel.wait(40) == {run}


def test_a_start_that_the_restart_timer_holds_off_is_not_taken_over():
    panel = Panel(level=1.0, resting=True).take()
    panel.put(resting=False)
    assert panel.wait(1) == {False}


@pytest.mark.parametrize("interlock", ["tripped", "dryrun", "highhighfloat"])
def test_an_order_does_not_come_back_to_life_when_an_interlock_clears(interlock):
    panel = Panel().take()
    panel.order(True)
    panel.put(**{interlock: True})
    assert (panel.io.pump_available, panel.io.pump_claim) == (False, False)
    panel.put(**{interlock: False})
    assert panel.wait(1) == {False}


def test_an_order_that_lands_with_the_claim_changes_nothing():
    panel = Panel()
    panel.put(owner=OWNER)
    panel.order(True, pump_claim=True)
    assert panel.wait(1) == {False}
    assert panel.io.pump_claim


def test_a_stop_that_lands_with_the_hand_back_is_carried_out():
    panel = Panel().take()
    panel.order(True)
    panel.order(False, pump_claim=False, owner=0)
    assert panel.wait(1) == {False}


def test_only_a_new_order_of_the_owner_latches_run_and_setpoint():
    panel = Panel().take()
    panel.order(True, pump_setpoint=0.8)
    panel.put(pump_setpoint=0.6, pump_command=False)
    panel.order(False, STRANGER, owner=STRANGER)
    assert panel.wait(1) == {True}
    io = panel.io
    assert (io.owner, io.pump_claim, io.pump_command, io.pump_speed) == (OWNER, True, True, 0.8)
    panel.order(True)
    assert io.pump_speed == 0.6


def test_a_stranger_cannot_claim():
    panel = Panel()
    panel.put(owner=OWNER)
    panel.order(True, STRANGER, pump_setpoint=0.6)
    panel.put(pump_claim=True)
    assert (panel.io.pump_claim, panel.io.pump_starter, panel.io.pump_setpoint) == (False, False, 1)


@pytest.mark.parametrize("levels", [(0.12, 0.09, 0.12, 0.16), (4.88, 4.91, 4.88, 4.84)])
def test_a_level_interlock_ends_further_in_than_it_begins(levels):
    panel, lent = Panel().take(), []
    for level in levels:
        panel.put(level=level, pump_claim=True)
        lent.append(panel.io.pump_claim)
    assert lent == [True, False, False, True]


def random_change(rng, io):
    """What keeps the pump from being lent is soon mended, or it would seldom be."""
    owner = io.owner
    token = owner if owner and rng.random() < 0.4 else rng.choice([OWNER, STRANGER])
    weighted = [
        (2 if owner else 20, "owner", rng.choice([0, OWNER, OWNER, STRANGER, STRANGER])),
        (10, "heartbeat", rng.randrange(10)),
        (10, "order", order_word(token, rng.randrange(2), rng.random() < 0.6)),
        (3 if io.pump_claim else 12, "claim", rng.random() < 0.85),
        (3, "setpoint", rng.choice([0.9, 0.95, 1.0])),
        (1 if io.pump_remote else 20, "remote", rng.random() < 0.8),
        (1 if io.pump_available else 20, "available", rng.random() < 0.8),
        (3 if io.levelssafe else 20, "level", rng.choice([0.05, 0.125, 1, 3, 4.5, 4.875, 4.95])),
    ]
    return rng.choices(weighted, [weight for weight, *_ in weighted])[0][1:]


def test_the_text_and_the_simulated_plc_agree_on_random_writes(tmp_path):
    rng, panel, seen = random.Random(1), Panel(), Counter()
    io, tower = panel.io, ("Tower",)
    pump = Station("Duty", has_setting=True, low_interlocks=tower, high_interlocks=tower)
    with closing(build_plc(site_of(tmp_path, VILLAGE), START, recorded=False).plant) as plant:
        plc = Plc(plant, [pump], watchdog_s=60)
        for step in range(800):
            what, value = random_change(rng, io)
            had_owner, was_lent, was_on = bool(io.owner), io.pump_claim, io.pump_starter
            is_the_pumps = what not in ("owner", "heartbeat", "level")
            setattr(io, f"pump_{what}" if is_the_pumps else what, value)
            plant.levels_m = {"Tower": io.level}
            if what in ("remote", "available"):
                setattr(pump, what, value)
            elif what != "level":
                assert plc.write(f"{'Duty' if is_the_pumps else 'plc'}.{what}", value)
            # The simulator's local control acts only in the step after its watchdog's.
            plc.advance(6)
            plc.advance(1)
            io.tripped, io.localspeed = not pump.available, plc.value("Duty.setting")
            panel.wait(7)

            text = io.owner, io.pump_claim, io.pump_command, io.pump_starter
            simulated = plc.value("plc.owner"), pump.claim, pump.command, pump.output
            assert text == simulated, (step, what, value)
            if pump.claim and pump.output:
                assert io.pump_speed == pytest.approx(plc.value("Duty.setting")), step
            seen["lapse"] += had_owner and not io.owner and what != "owner"
            seen["takeover"] += io.pump_claim and not was_lent
            seen["refusal"] += what == "claim" and value and had_owner and not io.pump_claim
            is_strangers = what == "order" and value // 10_000 != io.owner
            seen["fenced order"] += is_strangers and was_lent and value % 10 != was_on
            seen["ordered switch"] += io.pump_claim and io.pump_starter != was_on
            seen["local switch"] += not io.pump_claim and io.pump_starter != was_on
    assert min(seen.values()) >= 5, seen
