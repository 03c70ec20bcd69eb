from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daemon.control.guard.guard import guard
from daemon.control.guard.situation import Concern, Situation, SupplyNeed, WritableLevels
from daemon.control.records.usage import Usage
from daemon.site.derived.limits import Limits
from tests.daemon.control.guard.situations import NOW, PUMP, TANK, state
from twin.hydraulics.level_pairs import Pair, SetpointEnvelope

DUTY = replace(PUMP, level_tank="T", own_levels=Pair(2.0, 3.6))
ASSIST = replace(DUTY, id="Q", own_levels=Pair(1.5, 3.0))
LIMITS = Limits({"P": DUTY, "Q": ASSIST}, {"T": TANK, "Up": TANK})
OFF = {"P": 0, "Q": 0}


def verdict(concern, p, q=None, level_m=2.5, wanted=OFF, limits=LIMITS, may_grow=False, **more):
    need = SupplyNeed(concern, "why", ("P", "Q"), {"T": level_m}, may_grow)
    doubted = dict.fromkeys("PQ", "in doubt") if concern > Concern.NO_PLAN else {}
    given = {"levels_m": {"T": level_m}, "doubted": doubted, "supply": (need,)} | more
    return guard(
        wanted, Situation(NOW, {"P": p, "Q": q or state(False)}, ramp_s=60, **given), limits
    )


def running(found):
    return {name for name, command in found.commands.items() if command.on}


def test_a_first_odd_reading_holds_back_a_stop_and_starts_nothing():
    found = verdict(Concern.SUSPECTED, state(True))
    assert running(found) == {"P"}
    assert not found.released


@pytest.mark.parametrize("concern", [Concern.IN_DOUBT, Concern.CUT_OFF])
def test_a_zone_in_doubt_gets_its_duty_pump_and_is_then_handed_back(concern):
    assert running(verdict(concern, state(False))) == {"P"}
    assert running(verdict(concern, state(False, command=True))) == {"P"}
    assert verdict(concern, state(True)).released == dict.fromkeys("PQ", "in doubt")


@pytest.mark.parametrize("concern", [Concern.FALLING, Concern.LOW_PRESSURE])
@pytest.mark.parametrize("wanted", [OFF, {}])
def test_a_fast_fall_or_a_low_pressure_starts_all_supply_with_or_without_a_plan(concern, wanted):
    assert running(verdict(concern, state(False), wanted=wanted)) == {"P", "Q"}


def test_an_idle_pump_is_kept_ready_until_the_cause_is_known():
    found = verdict(Concern.CUT_OFF, state(True), may_grow=True)
    assert (found.released.keys(), found.commands["Q"].on) == ({"P"}, False)


def test_a_stop_of_ours_is_undone_after_the_rest_and_the_other_pump_does_not_wait_for_that():
    resting = state(False, held_s=60)
    assert running(verdict(Concern.CUT_OFF, resting)) == {"Q"}
    found = verdict(Concern.LOW_PRESSURE, resting, state(False, available=False))
    assert "rested" in found.commands["P"].note


def test_a_pump_that_we_may_not_start_goes_to_a_plc_that_will():
    spent = replace(state(False), usage=Usage(False, NOW - timedelta(hours=1), (NOW,) * 4))
    assert "P" in verdict(Concern.FALLING, spent, level_m=1.9).released
    assert "P" not in verdict(Concern.FALLING, spent, level_m=2.1).released


@pytest.mark.parametrize("level_m", [3.7, 4.1])
def test_a_pump_that_the_plc_would_stop_is_not_handed_back_while_the_tank_is_cut_off(level_m):
    assert running(verdict(Concern.CUT_OFF, state(True), level_m=level_m)) == {"P"}


def test_a_fall_does_not_overfill_a_tank_and_nothing_makes_one_spill():
    assert not running(verdict(Concern.FALLING, state(False), level_m=3.95))
    assert not verdict(Concern.LOW_PRESSURE, state(True), level_m=4.4).commands


def test_an_unknown_level_leaves_the_duty_pump_running():
    assert running(verdict(Concern.IN_DOUBT, state(False), levels_m={}, doubted={})) == {"P"}


def test_a_lost_plan_leaves_the_duty_pump_running_only_if_its_tank_is_low():
    assert running(verdict(Concern.NO_PLAN, state(False), wanted={})) == {"P"}
    assert not verdict(Concern.NO_PLAN, state(False), wanted={}, level_m=2.9).commands


@pytest.mark.parametrize(("source_m", "started"), [(1.05, set()), (3.0, {"P"})])
def test_a_precaution_does_not_drain_a_low_tank(source_m, started):
    drawing = {n: replace(a, drains=("Up",), touches=("Up", "T")) for n, a in LIMITS.assets.items()}
    limits, levels_m = replace(LIMITS, assets=drawing), {"T": 2.5, "Up": source_m}
    found = verdict(Concern.IN_DOUBT, state(False), limits=limits, levels_m=levels_m)
    assert running(found) == started


def test_level_setpoints_start_the_pump_before_the_own_levels_go_back():
    envelope = SetpointEnvelope("T", 1.1, 3.9, 0.5)
    limits = LIMITS.with_envelopes({"P": envelope})
    for levels_m in ({"T": 2.5}, {}):
        low = {"P": WritableLevels(envelope.low, DUTY.own_levels, 9, 0.001)}
        found = verdict(
            Concern.IN_DOUBT, state(False), limits=limits, levels=low, levels_m=levels_m
        )
        assert found.moves["P"][-1] == envelope.high
    high = {"P": WritableLevels(envelope.high, DUTY.own_levels, 8, 0.001)}
    found = verdict(Concern.IN_DOUBT, state(True), limits=limits, levels=high)
    assert found.moves["P"][-1] == DUTY.own_levels


def test_a_lost_plan_starts_no_pump_that_draws_on_a_tank_under_half_full():
    drawing = {n: replace(a, drains=("Up",), touches=("Up", "T")) for n, a in LIMITS.assets.items()}
    given = {"limits": replace(LIMITS, assets=drawing), "levels_m": {"T": 2.5, "Up": 2.0}}
    assert not running(verdict(Concern.NO_PLAN, state(False), wanted={}, **given))


def test_the_last_write_of_a_day_puts_the_own_levels_back():
    envelope = SetpointEnvelope("T", 1.1, 3.9, 0.5)
    limits = LIMITS.with_envelopes({"P": envelope})
    last = {"P": WritableLevels(envelope.low, DUTY.own_levels, 1, 0.001)}
    found = verdict(Concern.FALLING, state(False), limits=limits, levels=last)
    assert found.moves["P"][-1] == DUTY.own_levels


states = st.builds(
    state,
    st.booleans(),
    st.sampled_from([0, 700, 7200]),
    remote=st.sampled_from([True, True, False]),
    available=st.sampled_from([True, True, False]),
    claimed=st.sampled_from([True, True, False]),
)
names = st.frozensets(st.sampled_from("PQ"), max_size=1)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(Concern), states, states, st.floats(0.2, 4.5), names, names, st.booleans())
def test_no_need_breaks_a_limit_or_an_order_or_stops_supply(concern, p, q, level_m, off, out, veto):
    more = {"barred": off, "inhibited": dict.fromkeys(out, "out"), "veto": "no" * veto}
    found = verdict(concern, p, q, level_m, **more)
    assert sorted([*found.commands, *found.released]) == ["P", "Q"]
    for name, command in found.commands.items():
        was = {"P": p, "Q": q}[name]
        held_s = (NOW - was.usage.since).total_seconds()
        assert was.remote
        assert was.available
        assert not veto
        assert name not in out
        assert was.claimed or concern <= Concern.NO_PLAN
        if command.on and not was.on:
            assert was.claimed
            assert held_s >= 900
            assert name not in off
        if was.on and not command.on:
            assert name in off or level_m >= TANK.high_m


def test_a_pump_that_has_mended_a_pressure_is_not_left_to_a_plc_that_would_stop_it():
    found = verdict(Concern.WAS_LOW, state(True), level_m=3.7)
    assert (running(found), found.released.keys()) == ({"P"}, {"Q"})
    assert not verdict(Concern.WAS_LOW, state(True), level_m=3.0).commands
    assert not verdict(Concern.WAS_LOW, state(True), level_m=3.98).commands


def test_a_pump_on_a_timer_does_not_stand_for_the_duty_pump_of_a_zone_in_doubt():
    limits = replace(LIMITS, assets={"P": DUTY, "Q": replace(ASSIST, own_levels=None)})
    assert running(verdict(Concern.IN_DOUBT, state(False), state(True), limits=limits)) == {"P"}
