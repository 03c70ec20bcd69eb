import math

import pytest

from daemon.control.journal.store import Journal
from daemon.control.operators import OperatorInterface
from daemon.control.reporting.alarm_desk import AlarmDesk
from tests.rigs import asynchronous, in_remote, minutes
from tests.towns.build import rig_of, site_of
from tests.towns.village import VILLAGE
from twin.errors import InputError

BOTH = {"Duty", "Assist"}
SUPERVISED = 'live = { mode = "supervised", replan_min = 20, plan_life_min = 45 }'


async def restart(rig):
    await rig.kill()
    await minutes(rig, 5)
    await rig.start()


@asynchronous
async def test_an_asset_stays_out_of_service_across_a_restart(tmp_path):
    async with rig_of(tmp_path, VILLAGE) as rig:
        await minutes(rig, 1)
        rig.interface.give("ann", rig.interface.out_of_service("Duty"))
        await minutes(rig, 3)
        await restart(rig)
        await rig.run(6, until=lambda: rig.record.switches)
        assert {switch.asset for switch in rig.record.switches} == {"Assist"}
        [entry] = rig.journal.audit(kind="action")
        assert (entry.who, entry.subject, entry.old) == ("ann", "Duty", "none")
        period = f"from {entry.at:%Y-%m-%d %H:%M} UTC until further notice"
        assert entry.new == f"out of service {period} (order 1)"


@asynchronous
async def test_a_hand_back_holds_across_a_restart_until_it_is_resumed(tmp_path):
    async with rig_of(tmp_path, VILLAGE) as rig:
        await minutes(rig, 4)
        rig.interface.hand_back("ann")
        await rig.tick()
        assert not in_remote(rig)
        await restart(rig)
        await minutes(rig, 5)
        assert (in_remote(rig), rig.loop.status.reason) == (set(), "ann handed control back")
        rig.interface.resume("bob")
        await minutes(rig, 3)
        assert in_remote(rig) == BOTH


@asynchronous
async def test_a_raised_reserve_is_reached_and_a_what_if_changes_nothing(tmp_path):
    async with rig_of(tmp_path, VILLAGE) as rig:
        await minutes(rig, 1)
        order = rig.interface.reserve("Tower", 3.4)
        trial = rig.interface.try_order(order)
        assert trial.tried.answer.cost > trial.without.answer.cost
        assert not rig.interface.orders().reserves
        rig.interface.give("ann", order)
        await rig.run(3, until=lambda: rig.plant.levels_m["Tower"] > 3.4)
        assert rig.plant.levels_m["Tower"] > 3.4


@asynchronous
async def test_supervised_mode_follows_only_an_approved_plan_until_it_lapses(tmp_path):
    async with rig_of(tmp_path, VILLAGE, SUPERVISED) as rig:
        await minutes(rig, 3)
        assert (rig.record.writes, rig.loop.status.awaiting_approval) == ([], 1)
        rig.interface.decide_plan("ann", 1, approve=True)
        await minutes(rig, 20)
        assert (in_remote(rig), rig.loop.status.plan_id) == (BOTH, 1)
        rig.interface.decide_plan("ann", 2, approve=False)
        await restart(rig)
        await minutes(rig, 9)
        assert (in_remote(rig), rig.loop.status.plan_id) == (BOTH, 1)
        with pytest.raises(InputError, match="out of date"):
            rig.interface.decide_plan("ann", 2, approve=True)
        await minutes(rig, 15)
        assert not in_remote(rig)
        assert "approval has lapsed" in rig.loop.status.reason


@asynchronous
async def test_a_new_order_ends_an_approval(tmp_path):
    async with rig_of(tmp_path, VILLAGE, SUPERVISED) as rig:
        await minutes(rig, 1)
        rig.interface.decide_plan("ann", 1, approve=True)
        await minutes(rig, 3)
        rig.interface.give("ann", rig.interface.reserve("Tower", 2))
        await rig.tick()
        assert (in_remote(rig), rig.loop.status.awaiting_approval) == (set(), 2)


@asynchronous
async def test_the_mode_can_be_lowered_and_never_raised(tmp_path):
    async with rig_of(tmp_path, VILLAGE) as rig:
        await minutes(rig, 3)
        rig.interface.set_mode("ann", "advisory")
        await rig.tick()
        assert (in_remote(rig), rig.loop.status.mode) == (set(), "advisory")
        rig.interface.set_mode("ann", "control")
        stricter = site_of(tmp_path, VILLAGE, SUPERVISED)
        assert rig.interface.orders().within(stricter.live.mode) == "supervised"
        with pytest.raises(InputError, match="no more than supervised"):
            OperatorInterface(stricter, rig.journal).set_mode("ann", "control")


@asynchronous
async def test_an_alarm_is_acknowledged_once(tmp_path):
    async with rig_of(tmp_path, VILLAGE) as rig:
        rig.plc.stations["Assist"].available = False
        await minutes(rig, 2)
        [alarm] = rig.journal.alarms()
        desk = AlarmDesk(rig.site, rig.journal, rig.interface.now())
        desk.acknowledge("ann", [alarm.id])
        assert rig.journal.alarms()[0].acknowledged_by == "ann"
        with pytest.raises(InputError, match="awaits acknowledgement"):
            desk.acknowledge("bob", [alarm.id])


@pytest.mark.parametrize(
    ("order", "message"),
    [
        (lambda interface: interface.forced("Dutty", 1, 1), "did you mean 'Duty'"),
        (lambda interface: interface.forced("Duty", 0.5, 1), "takes 0 or 1"),
        (lambda interface: interface.forced("Duty", 1, math.nan), "at most a year"),
        (lambda interface: interface.out_of_service("Assist"), "not enabled"),
        (lambda interface: interface.reserve("Tower", 4.9), "must lie in its band"),
        (lambda interface: interface.withdraw("ann", "force", "Duty"), "no such order to withdraw"),
        (lambda interface: interface.decide_proposal("ann", "rationing", True), "no longer stands"),
        (lambda interface: interface.resume("ann"), "has not been handed back"),
    ],
)
def test_a_bad_order_is_refused_and_leaves_no_trace(tmp_path, order, message):
    with Journal(None) as journal:
        with pytest.raises(InputError, match=message):
            order(OperatorInterface(site_of(tmp_path, VILLAGE, 'live.control = ["Duty"]'), journal))
        assert not journal.audit()
