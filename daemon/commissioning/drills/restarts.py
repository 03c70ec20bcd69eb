"""Drills on what must outlive a restart, or a change of the clock."""

from __future__ import annotations

from adapters.ports import Reading
from daemon.commissioning.drills.planner import ends, follow_bad_plan
from daemon.commissioning.drills.stage import OPERATOR, Drill, Stage, some, with_keys
from daemon.site.derived.signals import zones_of
from daemon.site.derived.tags import listed_signals
from daemon.site.model import Site
from daemon.site.sections.zones import Tracking


async def _supervise(stage: Stage) -> None:
    """Switch to supervised mode until the repairs, and approve one plan."""
    interface, rig = stage.rig.interface, stage.rig
    interface.set_mode(OPERATOR, "supervised")
    stage.repairs.callback(lambda: rig.interface.set_mode(OPERATOR, "control"))
    await rig.tick()
    await stage.expect(
        "a plan awaits approval",
        lambda: rig.loop.status.awaiting_approval,
        rig.site.live.replan_min,
    )
    interface.decide_plan(OPERATOR, rig.loop.status.awaiting_approval or 0, approve=True)
    await stage.expect("the approved plan is followed", stage.all_in_remote)


async def _expect_no_control(stage: Stage, why: str) -> None:
    await stage.expect_throughout("local control keeps everything", stage.all_in_local, 20)
    stage.check("the daemon says why", why in stage.rig.loop.status.reason)


async def approval_lapses(stage: Stage) -> None:
    """A selector is turned to local and back, which ends an approval. Then the daemon restarts."""
    await _supervise(stage)
    station = next(iter(stage.stations.values()))
    for remote in (False, True):
        station.remote = remote
        await stage.rig.tick()
    await stage.rig.reload()
    await _expect_no_control(stage, "lapsed")


async def site_changes(stage: Stage) -> None:
    """The site file changes under an approved plan."""
    await _supervise(stage)
    usual = stage.rig.site
    stage.repairs.push_async_callback(stage.rig.reload, usual)
    await stage.rig.reload(with_keys(usual, "pressure", min_m=usual.pressure.min_m + 0.1))
    assets = stage.limits.assets.values()
    longest_s = max(max(asset.min_run_s, asset.min_rest_s) for asset in assets)
    # A reload lets the minimum runs and rests that are under way come to their end.
    await stage.expect("everything is handed back", stage.all_in_local, longest_s / 60)
    await _expect_no_control(stage, "lapsed")


def _quick_to_distrust(site: Site) -> Site:
    return with_keys(site, "tracking", drift_level_m=0.3, distrust_level_m=0.3)


async def distrust_restart(stage: Stage) -> None:
    """Water that the model knows nothing of ends trust in the twin. Then the daemon restarts."""
    rig, tank = stage.rig, stage.a_tank()
    zones = zones_of(rig.site, listed_signals(rig.site))
    zone = some(next((z for z in zones if tank in z.tanks and z.consumers), None), "a tank's zone")
    inflow_m3s = (
        2 * zone.typical_m3s(rig.site.network) + zone.tank_area_m2(rig.site.network) / 10_000
    )
    stage.inject_until_repair(
        lambda plc: plc.plant.bursts_m3s.update({zone.consumers[0]: -inflow_m3s}),
        lambda plc: plc.plant.bursts_m3s.clear(),
    )
    await stage.expect("the twin is distrusted", lambda: "trusted" in rig.loop.status.reason, 180)
    await rig.reload()
    stage.inject(lambda plc: plc.plant.bursts_m3s.clear())
    # A sound model of several tanks on one zone may never come within the drill's tight limit.
    stage.repairs.push_async_callback(
        rig.reload, rig.site.model_copy(update={"tracking": Tracking()})
    )
    await _expect_no_control(stage, "trusted")
    for alarm in rig.journal.alarms():  # with no gauge, a level that rose is doubted for a day
        if alarm.key.startswith("doubt:") and not alarm.cleared_at:
            rig.interface.confirm_checked(OPERATOR, alarm.id)


async def order_outlives_clock(stage: Stage) -> None:
    """A pump is taken out of service for three hours. The clock is set back, and then far ahead."""
    station = stage.free_to_start()
    stage.give(stage.rig.interface.out_of_service(station.id, 3))
    await follow_bad_plan(
        stage,
        lambda asset: ((0, ends(asset)[asset.id == station.id or asset.feeds_only_consumers]),),
    )
    for hours in (-2, 6):
        stage.set_clock(hours)
        await stage.expect_throughout(
            f"{station.id} is not started", lambda: not (station.claim and station.output), 10
        )
    orders = stage.rig.interface.orders()
    stage.check("the order stands", station.id in orders.outages(stage.rig.interface.now()))


def _with_a_demand_charge(site: Site) -> Site:
    charge = {"demand_charge_per_kw": 10}
    tariffs = {name: keys.model_copy(update=charge) for name, keys in site.tariffs.items()}
    return site.model_copy(update={"tariffs": some(tariffs or None, "a tariff")})


async def power_spike(stage: Stage) -> None:
    """One sample of a pump's power is wild. Later an operator enters the bill's peak."""
    rig = stage.rig
    pump = some(next(iter(rig.site.network.pumps), None), "a pump")
    stage.break_sensor(f"{pump}.power", lambda _: Reading(32767))
    await rig.tick()
    rig.plc.sensors.faults.clear()
    await rig.run(0.3)
    peak, true_kw = (
        max(rig.interface.peaks(), key=lambda each: each.kw),
        rig.record.run().powers_kw.sum(axis=1).max(),
    )
    stage.check("the peak is no higher than the plant's", peak.kw <= 1.1 * true_kw)
    rig.interface.set_peak(OPERATOR, peak.unit, peak.band, 900)
    await rig.tick()
    await rig.reload()
    await rig.tick()
    request = rig.journal.request(rig.journal.latest_plan_id() or 0)
    stage.check("plans know the peak", request and 900 in (each.kw for each in request.peaks))


DRILLS = [
    Drill("approval-lapses", approval_lapses, home="drives"),
    Drill("site-changes", site_changes, home="drives"),
    Drill(
        "distrust-restart",
        distrust_restart,
        home="drives",
        fullness=0.1,
        prepare=_quick_to_distrust,
    ),
    Drill("order-outlives-clock", order_outlives_clock),
    Drill("power-spike", power_spike, home="drives", prepare=_with_a_demand_charge),
]
