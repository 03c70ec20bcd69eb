from dataclasses import replace
from datetime import timedelta

import pytest

from daemon.console.views.now import now_view
from daemon.console.views.words import Words
from daemon.control.planning.maker import PlanMaker
from daemon.control.records.cycle import PlanRequest, Snapshot
from tests.rigs import Insisting, alarms, asynchronous, in_remote, minutes, takeovers
from tests.towns.build import START, rig_of, site_of
from tests.towns.tower import TOWER
from tests.towns.village import VILLAGE
from twin.errors import PlannerError

BOTH = {"Duty", "Assist"}
TOP = "tank Tower is at 4.63 m at Tue 08:00, over its maximum level of 4.6 m"


class Missing:
    """Its next `times` plans break a limit, `hours` after the first of them."""

    def __init__(self, planner, times, hours=12):
        self.requests, self._planner, self._times, self._hours = [], planner, times, hours

    async def plan(self, request):
        self.requests.append(request)
        plan = await self._planner.plan(request)
        if len(self.requests) > self._times:
            return plan
        at = self.requests[0].snapshot.at + timedelta(hours=self._hours)
        return replace(plan, problems=(TOP,), holds_s=plan.age_s(at))


def raised(rig):
    return {alarm.key for alarm in rig.journal.alarms()}


class Astray:
    """Its first plan expects the tower to be 0.7 m higher from the fifth minute on."""

    def __init__(self, planner):
        self._planner, self._off_m = planner, 0.7

    async def plan(self, request):
        plan, off_m, self._off_m = await self._planner.plan(request), self._off_m, 0
        levels = [
            (s, plan.levels_m(plan.starts_at + timedelta(seconds=s))["Tower.level"])
            for s in range(0, 7200, 30)
        ]
        line = tuple((s, level_m + off_m * (s > 200)) for s, level_m in levels)
        return replace(plan, predicted={"Tower.level": line})


@pytest.mark.parametrize("hours", [12, 0])
@pytest.mark.parametrize("change", ["an order", "off course"])
@asynchronous
async def test_control_goes_on_through_searches_that_miss(tmp_path, change, hours):
    async with rig_of(tmp_path, VILLAGE) as rig:
        if change == "off course":
            rig.loop.planner = Astray(rig.loop.planner)
        await minutes(rig, 4)
        rig.loop.planner = planner = Missing(rig.loop.planner, times=2, hours=hours)
        if change == "an order":
            rig.interface.give("ann", rig.interface.reserve("Tower", 1.2))
        for _ in range(4):
            await rig.tick()
            assert in_remote(rig) == BOTH
        assert (rig.loop.status.plan_id, raised(rig), takeovers(rig, "Duty")) == (4, set(), 1)
        assert len({request.seed for request in planner.requests if request.previous}) == 3


@pytest.mark.parametrize("mode", ["control", "supervised"])
@asynchronous
async def test_a_plan_off_its_course_waits_a_quarter_hour_for_its_successor(tmp_path, mode):
    class Slow:
        async def plan(self, request):
            for _ in range(17):
                await rig.tick()
                held.append(in_remote(rig) == BOTH)
            raise PlannerError("it took too long")

    async with rig_of(tmp_path, VILLAGE, f'live.mode = "{mode}"') as rig:
        rig.loop.planner, held = Astray(rig.loop.planner), []
        await minutes(rig, 1)
        if mode == "supervised":
            rig.interface.decide_plan("ann", 1, approve=True)
        await minutes(rig, 3)
        rig.loop.planner, rig.loop.step = Slow(), rig.loop.dispatch
        await rig.loop.replan()
        assert held == [True] * 15 + [False] * 2


@asynchronous
async def test_a_breach_that_stays_ends_control_in_good_time_and_without_a_busy_loop(tmp_path):
    life = "live = { replan_min = 20, plan_life_min = 25 }"
    async with rig_of(tmp_path, VILLAGE, life, planner=Insisting(Duty=1, Assist=0)) as rig:
        await minutes(rig, 3)
        rig.loop.planner = planner = Missing(rig.loop.planner, times=99, hours=3.5)
        await minutes(rig, 40)
        assert (in_remote(rig), alarms(rig)) == (BOTH, {"infeasible"})
        caveat = now_view(rig.interface, Words(rig.site), None).caveat
        assert f"breaks a limit later on: {TOP}" in caveat
        await minutes(rig, 12)
        assert (in_remote(rig), alarms(rig)) == (set(), {"infeasible", "handed back"})
        assert rig.loop.status.reason == f"no plan keeps every limit: {TOP}"
        assert len(planner.requests) <= 6


@asynchronous
async def test_a_plan_that_misses_must_still_hold_for_the_next_hour_on_epanet(tmp_path):
    idle = Missing(Insisting(Duty=0, Assist=0), times=99)
    async with rig_of(tmp_path, VILLAGE, "tanks.Tower.initial_level_m = 1.3", planner=idle) as rig:
        await minutes(rig, 3)
        assert not rig.record.writes


@pytest.mark.parametrize(("from_time", "is_followed"), [("01:00", True), ("20:30", False)])
@asynchronous
async def test_a_real_plan_knows_when_its_first_breach_begins(tmp_path, from_time, is_followed):
    """A rush makes the lane lose its pressure from that time on, whatever is pumped."""
    before = 20.5 if from_time == "20:30" else 1
    factors = [30 if 0 <= k / 2 - before < 1 else 1 for k in range(48)]
    pattern = "".join(f" Rush {factor}\n" for factor in factors)
    town = VILLAGE.swapped(
        ("Lane 0 3", "Lane 0 3 Rush"),
        ("[CURVES]", f"[PATTERNS]\n{pattern}[CURVES]"),
        ("[OPTIONS]", " Pattern Timestep 0:30\n[OPTIONS]"),
    )
    async with rig_of(tmp_path, town, "pressure.min_m = 20") as rig:
        await minutes(rig, 5)
        plan = rig.journal.plan(1)
        assert plan.problems
        assert f"{plan.starts_at + timedelta(seconds=plan.holds_s):%H:%M}" == from_time
        assert bool(in_remote(rig)) == is_followed


@asynchronous
async def test_an_approval_outlasts_a_miss_which_is_offered_only_if_none_is_better(tmp_path):
    supervised = 'live.mode = "supervised"'
    async with rig_of(tmp_path, VILLAGE, supervised, planner=Insisting(Duty=1, Assist=0)) as rig:
        await minutes(rig, 1)
        rig.interface.decide_plan("ann", 1, approve=True)
        await minutes(rig, 3)
        rig.loop.planner = Missing(rig.loop.planner, times=99)
        await rig.loop.replan()
        await rig.tick()
        assert (rig.loop.status.plan_id, rig.loop.status.awaiting_approval) == (1, None)
        await minutes(rig, 2)
        rig.interface.decide_plan("ann", 4, approve=True)
        await rig.tick()
        assert (in_remote(rig), rig.loop.status.plan_id) == (BOTH, 4)


@pytest.mark.parametrize(("end_m", "is_alarmed"), [(1.0, False), (4.5, True)])
def test_a_search_without_time_says_so_and_does_not_blame_the_plant(tmp_path, end_m, is_alarmed):
    keys = f"pumps.Lift = {{}}\ntanks.Tower.end_level_m = {end_m}\nplanner.seconds = 1e-6"
    site = site_of(tmp_path, TOWER, keys, "planner.horizon_hours = 1")
    snapshot = Snapshot(START, {"Tower.level": 3.0, "Lift.running": 0})
    with PlanMaker(site, workers=0) as maker:
        plan = maker.make(PlanRequest(snapshot))
    assert "too little time" in plan.answer.notes[0]
    assert ("hurried" in {alarm.key for alarm in plan.alarms}) == is_alarmed
