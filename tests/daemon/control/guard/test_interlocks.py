"""The guard's interlocks, against a plant of slow starters that is judged from the site's keys."""

import random
from dataclasses import replace
from datetime import timedelta

import pytest

from daemon.control.guard.guard import guard
from daemon.control.guard.situation import Situation
from daemon.control.records.usage import Usage, observe
from daemon.site.derived.assets import interlock_rules
from daemon.site.derived.interlocks import groups_of
from daemon.site.derived.limits import Asset, Limits
from daemon.site.sections.interlocks import Interlock
from tests.daemon.control.guard.situations import NOW, PUMP, TANK, state

TICK_S = 20
PAIR = {"pair": Interlock(assets=("A", "B"), together=True)}
BOOSTER = {"fed": Interlock(assets=("C",), needs=("A", "B"))}
ONE = {"one": Interlock(assets=("A", "B"), max_running=1)}
EITHER = {"path": Interlock(assets=("A", "B"), min_running=1)}
SWAP = {"path": Interlock(assets=("A", "B"), min_running=1, max_running=1)}
OVERLAP = {"path": SWAP["path"].model_copy(update={"make_before_break": True})}
QUORUMS = [
    EITHER,
    SWAP,
    OVERLAP,
    EITHER | ONE,
    EITHER | BOOSTER,
    {"two": Interlock(assets=("A", "B", "C", "D"), min_running=2, max_running=2)},
    {"some": Interlock(assets=("A", "B", "C", "D"), min_running=1, max_running=2)},
    {"two": Interlock(assets=tuple("ABCD"), min_running=2, max_running=2, make_before_break=True)},
    SWAP | {"series": Interlock(assets=("A", "C"), together=True)},
    OVERLAP | {"series": Interlock(assets=("A", "C"), together=True)},
]
LAYOUTS = [
    PAIR,
    BOOSTER,
    ONE,
    BOOSTER | ONE,
    {"two": Interlock(assets=("A", "B", "C", "D"), max_running=2)},
    {"trio": Interlock(assets=("A", "B", "C"), together=True)},
    BOOSTER | {"drawn": Interlock(assets=("A", "B"), needs=("C",))},
    BOOSTER | {"chain": Interlock(assets=("D",), needs=("C",))},
    PAIR
    | {"other": Interlock(assets=("C", "D"), together=True)}
    | {"either": Interlock(assets=("A", "C"), max_running=1)},
]


def limits_with(ties, fillers="ABCD", **keys):
    assets = {n: replace(PUMP, id=n, fills=("T",) * (n in fillers), **keys) for n in "ABCD"}
    return Limits(assets, {"T": TANK}, 120, groups=groups_of(interlock_rules(ties)))


def broken(ties, running):
    def holds(tie):
        count = len(running & {*tie.assets})
        if tie.together:
            return count in (0, len(tie.assets))
        if tie.needs:
            return not count or bool(running & {*tie.needs})
        return (tie.min_running or 0) <= count <= (tie.max_running or count)

    return {name for name, tie in ties.items() if not holds(tie)}


def with_bypass(ties):
    """A is a pump, and B is its bypass."""
    limits = limits_with(ties, "AB")
    bypass = replace(limits.assets["B"], is_pump=False)
    return replace(limits, assets={**limits.assets, "B": bypass})


def decide(limits, running, wanted, level_m=2.5, changed=None, **more):
    states = {name: state(name in running) for name in "ABCD"} | (changed or {})
    states = {name: each for name, each in states.items() if each}
    situation = Situation(NOW, states, {"T": level_m}, 60, **more)
    return guard({name: float(name in wanted) for name in "ABCD"}, situation, limits)


def on_in(verdict):
    return "".join(sorted(name for name, command in verdict.commands.items() if command.on))


class Works:
    """Each pump follows its command up to two ticks late."""

    def __init__(self, limits, rng):
        self.limits, self.rng, self.now = limits, rng, NOW
        self.states = {name: state(False) for name in "ABCD"}
        self.switches, self._late = [], {}

    def running(self):
        return {name for name, each in self.states.items() if each.usage.running}

    def told(self):
        return {name for name, each in self.states.items() if each.command}

    def tick(self, wanted, level_m=2.5, step_s=TICK_S, **more):
        situation = Situation(self.now, self.states, {"T": level_m}, step_s, **more)
        verdict = guard({name: float(name in wanted) for name in "ABCD"}, situation, self.limits)
        if any("of its band, and" in reason for reason in verdict.released.values()):
            return self.tick(wanted, 2.5, step_s, **more)  # local control would have them now
        assert all(not self.states[name].available for name in verdict.released)
        for name, command in verdict.commands.items():
            if command.on != self.states[name].command:
                self.switches.append((name, command.on, self.states[name].usage, self.now))
                self._late[name] = self.rng.randrange(3)
            self.states[name] = replace(self.states[name], command=command.on)
        self.now += timedelta(seconds=step_s)
        for name, each in self.states.items():
            self._late[name] = self._late.get(name, 0) - 1
            self._see(name, each.command if self._late[name] < 0 else each.usage.running)
        return None

    def trip(self, name, tripped):
        if tripped:
            self.states[name] = replace(self.states[name], command=False)
            self._see(name, False)
        self.states[name] = replace(self.states[name], available=not tripped)

    def _see(self, name, running):
        usage = observe(self.states[name].usage, self.now, running, 0, None)
        self.states[name] = replace(self.states[name], usage=usage)


def some(rng, share):
    return frozenset(name for name in "ABCD" if rng.random() < share)


@pytest.mark.parametrize("trips", [False, True])
@pytest.mark.parametrize("layout", range(len(LAYOUTS)))
def test_no_plan_order_level_or_trip_makes_the_guard_break_an_interlock(layout, trips):
    ties, rng = LAYOUTS[layout], random.Random(layout)
    caps = {name: tie for name, tie in ties.items() if tie.max_running}
    limits = limits_with(ties, "BC", min_run_s=100, min_rest_s=60, max_starts_per_day=999)
    limits = replace(limits, stagger_s=40)
    assets = {name: replace(a, max_starts_per_hour=8) for name, a in limits.assets.items()}
    works, against = Works(replace(limits, assets=assets), rng), {}
    for _ in range(100):
        wanted, level_m = some(rng, 0.6), rng.choice([0.9, 0.98, 2.5, 2.5, 2.5, 4.1])
        barred = some(rng, 0.1)
        for name in "ABCD" if trips else ():
            works.trip(name, rng.random() < 0.1)
        for _ in range(rng.randint(1, 10)):
            before = works.running()
            works.tick(wanted, level_m, barred=barred, ordered=some(rng, 0.2) & wanted - barred)
            assert not broken(ties, works.told())
            assert not broken(caps, before | works.running() | works.told())
            against = {name: against.get(name, 0) + 1 for name in broken(ties, works.running())}
            assert max([0, *against.values()]) <= (5 if trips else 2)  # while starters follow
            if not trips and "fed" in ties and "drawn" not in ties:
                assert not against
    assert len(works.switches) > 40
    for _, on, usage, at in works.switches:
        if on or not trips:
            assert on != usage.running
            assert (at - usage.since).total_seconds() >= (60 if on else 100)
        assert not on or usage.starts_within(timedelta(hours=1), at) < 8


@pytest.mark.parametrize("losses", [False, True])
@pytest.mark.parametrize("layout", range(len(QUORUMS)))
def test_no_plan_order_or_level_makes_the_guard_shut_every_path(layout, losses):
    ties, rng = QUORUMS[layout], random.Random(layout)
    keys = {"min_run_s": 100, "min_rest_s": 60, "max_starts_per_hour": 99}
    limits = replace(limits_with(ties, "BC", max_starts_per_day=999, **keys), stagger_s=40)
    works, overlapping, lost = Works(limits, rng), 0, frozenset()
    for _ in range(12):  # it is found with everything stopped
        works.tick("")
    for _ in range(60):
        wanted, level_m = some(rng, 0.5), rng.choice([0.9, 0.98, 2.5, 2.5, 2.5, 4.1])
        lost = frozenset(rng.sample("ABCD", rng.randrange(2) * losses))
        tripped = lost if rng.random() < 0.5 else frozenset()
        for name in "ABCD":
            works.trip(name, name in tripped)
        for _ in range(24 if losses else rng.randint(1, 10)):
            works.tick(wanted, level_m, barred=lost - tripped, ordered=some(rng, 0.2) - lost)
            told, over = works.told(), 0
            for tie in (tie for tie in ties.values() if not (tie.together or tie.needs)):
                count, seen = (len(each & {*tie.assets}) for each in (told, told & works.running()))
                over = max(over, count - (tie.max_running or count))
                assert over <= tie.make_before_break
                has_room = ties != EITHER | ONE and tie.min_running != tie.max_running
                is_gapless = tie.make_before_break or has_room
                assert losses or (seen if is_gapless else count) >= (tie.min_running or 0)
            overlapping = overlapping + 1 if over else 0
            assert overlapping <= 3  # while the starter follows
        if losses:  # by now another has taken the place of the one that was lost
            assert not lost & told
            assert over or not broken(ties, told)
    assert len(works.switches) > 20
    for _, on, usage, at in works.switches:
        assert (losses and not on) or (at - usage.since).total_seconds() >= (60 if on else 100)


@pytest.mark.parametrize("layout", range(len(LAYOUTS + QUORUMS)))
def test_a_plan_that_keeps_the_interlocks_is_reached(layout):
    ties, rng = (LAYOUTS + QUORUMS)[layout], random.Random(layout)
    free = {"min_run_s": 0, "min_rest_s": 0, "max_starts_per_day": 999, "max_starts_per_hour": 999}
    works = Works(replace(limits_with(ties, **free), stagger_s=40), rng)
    for wanted in (each for each in (some(rng, 0.5) for _ in range(40)) if not broken(ties, each)):
        needs_a_gap = ties == BOOSTER | ONE and "C" in wanted & works.running()
        for _ in range(18):
            works.tick(wanted)
        assert works.running() == wanted or needs_a_gap


def test_a_pair_starts_as_one_and_other_pumps_keep_their_stagger():
    found = decide(limits_with(PAIR), "", "ABC")
    assert (on_in(found), found.commands["A"].along_with) == ("AB", {"B"})


@pytest.mark.parametrize(
    "usage",
    [
        Usage(False, NOW - timedelta(minutes=5)),
        Usage(False, NOW - timedelta(hours=2), (NOW - timedelta(hours=3),) * 4),
    ],
)
def test_a_partner_that_may_not_start_keeps_both_off_even_for_a_low_tank(usage):
    changed = {"B": replace(state(False), usage=usage)}
    found = decide(limits_with(PAIR, "AC"), "", "AB", 0.98, changed)
    assert on_in(found) == "C"  # the next pump is tried instead
    assert found.commands["A"].note == "it is kept off by the interlock 'pair'"


def test_a_tank_and_an_order_carry_the_partner_but_a_plan_does_not():
    limits = limits_with(PAIR, "B")
    assert on_in(decide(limits, "", "", 0.98)) == "AB"
    assert on_in(decide(limits, "AB", "AB", 4.05)) == ""
    assert on_in(decide(limits, "", "A", ordered=frozenset("A"))) == "AB"
    assert on_in(decide(limits, "AB", "B", barred=frozenset("A"))) == ""
    assert on_in(decide(limits, "", "", 0.98, barred=frozenset("A"))) == ""
    assert on_in(decide(limits, "", "A")) == ""
    assert on_in(decide(limits, "AB", "A")) == "AB"


def test_a_low_source_stops_a_transfer_through_two_pumps():
    limits = limits_with(PAIR, "")
    lift = replace(limits.assets["A"], drains=("T",), touches=("T", "Up"))
    boost = replace(limits.assets["B"], fills=("Up",), touches=("Up",))
    limits = replace(limits, assets={"A": lift, "B": boost}, tanks={"T": TANK, "Up": TANK})
    situation = Situation(NOW, {"A": state(True), "B": state(True)}, {"T": 0.95, "Up": 2.5}, 60)
    assert on_in(guard({"A": 1, "B": 1}, situation, limits)) == ""


def test_a_full_tank_does_not_stop_the_supplier_of_a_zone_without_one():
    limits = limits_with(BOOSTER, "AB")
    assert on_in(decide(limits, "AC", "AC", 4.05)) == "A"  # the follower stops first
    booster = Asset("C", "switch", is_pump=True)
    limits = replace(limits, assets={**limits.assets, "C": booster})
    assert on_in(decide(limits, "AC", "AC", 4.05)) == "AC"


def test_a_changeover_that_would_leave_a_follower_dry_is_not_made():
    assert on_in(decide(limits_with(BOOSTER | ONE), "AC", "BC")) == "AC"


def test_a_trip_stops_the_partner_inside_its_minimum_run_and_spares_a_station():
    tripped = {"A": state(True, held_s=60), "B": state(False, available=False, claimed=False)}
    assert on_in(decide(limits_with(PAIR), "", "AB", changed=tripped)) == ""
    assert on_in(decide(limits_with(ONE), "", "A", changed=tripped)) == "A"


@pytest.mark.parametrize("ties", [PAIR, ONE, {"fed": Interlock(assets=("A",), needs=("B",))}])
@pytest.mark.parametrize(
    ("allowed", "more", "cause"),
    [
        ("ABC", {"changed": {"B": state(False, remote=False)}}, "its switch is at local"),
        ("ABC", {"changed": {"B": None}}, "its signals are bad"),
        ("ABC", {"inhibited": {"B": "it did not start"}}, "it did not start"),
        ("AC", {}, "control of it is not enabled"),
    ],
)
def test_a_partner_in_doubt_sends_the_tied_assets_back(ties, allowed, more, cause):
    found = decide(limits_with(ties).allowing(allowed), "", "AC", **more)
    assert found.released["A"] == f"an interlock ties it to B, which is left to its PLC ({cause})"
    assert list(found.commands) == ["C"]


def test_a_pump_left_without_its_partner_is_stopped_before_it_is_handed_back():
    local = {"B": state(False, remote=False, claimed=False)}
    assert not decide(limits_with(PAIR), "A", "AB", changed=local).commands["A"].on
    assert "A" in decide(limits_with(PAIR), "A", "AB", changed=local, veto="stopped").released


def test_a_station_found_against_its_interlock_is_taken_over_only_when_it_can_be_mended():
    def found(held_s, claimed):
        changed = dict.fromkeys("AB", state(True, held_s, claimed=claimed))
        return decide(limits_with(ONE), "", "B", changed=changed)

    assert "the interlock 'one' cannot be kept" in found(60, claimed=False).released["A"]
    assert on_in(found(7200, claimed=False)) == "AB"
    assert on_in(found(7200, claimed=True)) == "B"


def test_nothing_switches_until_every_partner_is_taken_over():
    changed = {"B": state(False, claimed=False)}
    assert on_in(decide(limits_with(ONE), "", "A", changed=changed)) == ""


def test_a_follower_stops_while_the_supplier_that_it_lacks_must_wait_to_start():
    stopping = {"B": state(True, command=False)}
    verdict = decide(limits_with(BOOSTER | ONE), "BC", "AC", changed=stopping)
    assert "must not run without" in verdict.commands["C"].note
    assert on_in(verdict) == ""


@pytest.mark.parametrize(("ties", "told"), [(EITHER, "AB"), (OVERLAP, "AB"), (SWAP, "B")])
def test_a_changeover_opens_the_new_path_first_or_else_in_the_same_dispatch(ties, told):
    found = decide(with_bypass(ties), "A", "B")
    assert on_in(found) == told
    if ties == SWAP:
        assert [found.commands[name].along_with for name in "AB"] == [{"B"}, {"A"}]
    else:
        assert found.commands["A"].note == "it waits for B to take over"


@pytest.mark.parametrize("ties", [SWAP, ONE])
def test_a_low_tank_gets_the_pump_and_not_its_bypass(ties):
    found = decide(with_bypass(ties), "B", "B", 0.98)
    assert on_in(found) == ("A" if ties == SWAP else "")  # under a cap alone, the stop comes first


def test_a_full_tank_stops_the_pump_and_opens_its_bypass():
    assert on_in(decide(with_bypass(SWAP), "A", "A", 4.05)) == "B"
    assert on_in(decide(with_bypass(SWAP), "B", "", 4.05)) == "B"


def test_a_pump_and_its_bypass_wait_for_each_others_minimum_times():
    for changed in ({"A": state(True, 60)}, {"B": state(False, 60)}):
        assert on_in(decide(with_bypass(OVERLAP), "A", "B", changed=changed)) == "A"


def test_a_tank_that_a_resting_bypass_keeps_us_from_helping_goes_back():
    found = decide(with_bypass(SWAP), "A", "A", 4.05, {"B": state(False, 60)})
    assert "the interlock 'path' ties it to B" in found.released["A"]
    assert "B" in found.released


@pytest.mark.parametrize(
    "loss",
    [
        {"changed": {"A": state(False, available=False, claimed=False)}},
        {"outages": frozenset("A")},
    ],
)
def test_a_resting_bypass_opens_for_a_lost_pump_but_a_resting_pump_does_not_start(loss):
    loss = loss | {"changed": {"B": state(False, 60)} | loss.get("changed", {})}
    assert on_in(decide(with_bypass(SWAP), "A", "A", **loss)) == "B"
    found = decide(limits_with(SWAP), "A", "A", **loss)
    assert (on_in(found), "B" in found.commands) == ("", True)


def test_an_order_to_stop_waits_for_a_partners_rest_but_not_for_its_next_start():
    def told(limits, partner):
        return on_in(decide(limits, "A", "A", changed={"B": partner}, barred=frozenset("A")))

    spent = Usage(False, NOW - timedelta(hours=2), (NOW - timedelta(hours=3),) * 4)
    assert told(with_bypass(SWAP), state(False, 60)) == "B"
    assert told(limits_with(SWAP), state(False, 60)) == "A"
    assert told(limits_with(SWAP), state(False, usage=spent)) == ""


def test_taking_every_path_out_of_service_outranks_the_interlock():
    assert on_in(decide(with_bypass(OVERLAP), "A", "A", barred=frozenset("AB"))) == ""


@pytest.mark.parametrize(
    "fault",
    [
        {"changed": {"A": state(False, remote=False, claimed=False)}},
        {"changed": {"A": state(False, command=True)}, "inhibited": {"A": "it did not start"}},
        {"starved": frozenset("A"), "inhibited": {"A": "it runs dry"}},
    ],
)
def test_a_bypass_is_opened_before_it_is_handed_back_with_a_pump_that_does_not_run(fault):
    fault = fault | {"changed": {"B": state(False, 60)} | fault.get("changed", {})}
    found = decide(with_bypass(SWAP), "A", "A", **fault)
    assert (on_in(found), "A" in found.released) == ("B", True)
    fault["changed"]["B"] = state(False, 60, command=True)
    assert "B" in decide(with_bypass(SWAP), "A", "A", **fault).released


@pytest.mark.parametrize(
    ("pump", "stopped"), [(state(True, 20), "B"), (state(False, command=True), "A")]
)
def test_an_overlap_is_ended_before_a_hand_back(pump, stopped):
    found = decide(with_bypass(OVERLAP), "B", "A", 4.5, {"A": pump})
    assert {name: command.on for name, command in found.commands.items()} == {stopped: False}


@pytest.mark.parametrize(("held_s", "told"), [(300, "A"), (3600, "AC")])
def test_a_tank_that_runs_low_under_one_pump_gets_a_second_at_once(held_s, told):
    changed = {"A": state(True, held_s)}
    assert on_in(decide(limits_with({}, "AC"), "A", "A", 0.99, changed)) == told


@pytest.mark.parametrize(("ties", "stopped"), [(ONE, {"A"}), (OVERLAP, set())])
def test_a_meter_at_zero_does_not_shut_the_only_open_path(ties, stopped):
    dry = {"starved": frozenset("A"), "inhibited": dict.fromkeys("AB", "no flow")}
    assert decide(limits_with(ties), "A", "A", **dry).stopped_first == stopped
