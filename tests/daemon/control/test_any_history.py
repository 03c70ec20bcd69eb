"""Faults, orders, restarts and clock steps in any order, judged by the plant's own record."""

import asyncio
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from adapters.ports import Quality, Reading
from daemon.commissioning.drills.judge.acts import command_faults, switching_faults, unjournaled
from daemon.commissioning.drills.judge.harm import worse_than_local
from daemon.commissioning.drills.stage import Stage
from daemon.simulation.plant import build_plc
from tests.rigs import Down, commanded, in_remote
from tests.towns.boosted import BOOSTED
from tests.towns.build import START, rig_of
from tests.towns.village import VILLAGE

DRIVES = """
pumps.Duty = { min_speed = 0.9, max_change_per_minute = 0.02 }
valves.Reducer = { min_setting = 10, max_setting = 30, max_change_per_minute = 2 }
pressure.min_m = 20
tanks.Tower.initial_level_m = 1.8
simulation.start_s = 40
"""
TOWNS = {
    "fixed speeds": (VILLAGE, "tanks.Tower.initial_level_m = 1.8"),
    "drives": (VILLAGE, DRIVES),
    "no tank": (BOOSTED, "pumps.Duty.min_rest_minutes = 0\npumps.Assist.min_rest_minutes = 0"),
}
PUMPS = st.sampled_from(["Duty", "Assist"])
SIGNALS = ["Duty.running", "Assist.claim", "Tower.level", "Green.pressure", "plc.owner"]


class AnyHistory(RuleBasedStateMachine):
    @initialize(town=st.sampled_from(list(TOWNS)))
    def begin(self, town):
        self.folder, self.runner = TemporaryDirectory(), asyncio.Runner()
        self.rig = rig_of(
            Path(self.folder.name), *TOWNS[town], "planner.horizon_hours = 3", evaluations=400
        )
        self.runner.run(self.rig.__aenter__())
        self.runner.run(self.rig.tick())
        self.alone = build_plc(self.rig.site, START)
        self.stage, self.planner = Stage(self.rig, None, self.alone), self.rig.loop.planner
        self.out_of_service = {}
        self.wait(3)

    def teardown(self):
        if hasattr(self, "rig"):
            with self.folder, self.runner, closing(self.alone.plant):
                self.runner.run(self.rig.__aexit__())

    @rule(minutes=st.sampled_from([1, 4, 15, 30]))
    def wait(self, minutes):
        self.runner.run(self.rig.run(minutes / 60))

    @rule(pump=PUMPS)
    def trip_or_reset(self, pump):
        """Never both, as then the water that was stored decides, and not who is in control."""
        was = self.rig.plc.stations[pump].available
        for name in ("Duty", "Assist"):
            available = name != pump or not was
            self.stage.inject(
                lambda plc, n=name, a=available: setattr(plc.stations[n], "available", a)
            )
        self.wait(3)

    @rule(signal=st.sampled_from(SIGNALS), minutes=st.sampled_from([1, 8]))
    def lose_a_signal(self, signal, minutes):
        self.rig.plc.sensors.faults[signal] = lambda value: Reading(value, Quality.BAD)
        self.wait(minutes)
        self.rig.plc.sensors.faults.clear()

    @rule(flow_m3s=st.sampled_from([0, 0.02, 0.03]))
    def draw(self, flow_m3s):
        self.stage.inject(lambda plc: plc.plant.bursts_m3s.update(Green=flow_m3s))
        self.wait(4)

    @rule(is_down=st.booleans())
    def planner_fails_or_mends(self, is_down):
        self.rig.loop.planner = Down() if is_down else self.planner
        self.wait(1)

    @rule(asset=st.sampled_from(["Duty", "Assist", "Reducer"]), high=st.booleans())
    def force(self, asset, high):
        if limits := self.stage.limits.assets.get(asset):
            low = limits.off_value if limits.can_be_off else limits.min_setting
            for order in self.rig.interface.orders().given:
                if order.target == asset:
                    self.rig.interface.withdraw("ann", order.kind, asset, order.id)
            self.rig.interface.give(
                "ann", self.rig.interface.forced(asset, limits.max_setting if high else low, 0.5)
            )
            self.out_of_service.pop(asset, None)
            self.wait(3)

    @precondition(lambda self: not self.out_of_service)
    @rule(pump=PUMPS)
    def take_out_of_service(self, pump):
        self.rig.interface.give("ann", self.rig.interface.out_of_service(pump))
        self.wait(1)
        self.out_of_service[pump] = self.rig.plant.now

    @rule(
        is_crash=st.booleans(), down_min=st.sampled_from([0, 10]), step_h=st.sampled_from([0, -1])
    )
    def restart(self, is_crash, down_min, step_h):
        if not is_crash:
            self.runner.run(self.rig.loop.stop())
        self.runner.run(self.rig.kill())
        self.wait(down_min)
        self.rig.clock.set_forward(step_h * 3600)
        self.runner.run(self.rig.start())
        self.planner = self.rig.loop.planner
        self.wait(4)

    @rule(hours=st.sampled_from([-3, -0.2, 0.2, 30]))
    def set_the_clock(self, hours):
        self.rig.clock.set_forward(hours * 3600)
        self.wait(2)

    @rule()
    def hand_back_for_a_while(self):
        self.rig.interface.hand_back("ann")
        self.wait(4)
        assert not in_remote(self.rig)
        self.rig.interface.resume("ann")

    @invariant()
    def no_promise_is_broken(self):
        site, record = self.rig.site, self.rig.record
        assert not list(command_faults(site, record.writes))
        assert not list(unjournaled(record.writes, [self.rig.journal]))
        assert not list(switching_faults(site, record.switches, record.run()))
        assert not list(worse_than_local(site, record, self.stage.alone.plant.record, 280))
        for pump, since in self.out_of_service.items():
            assert not [start for start in commanded(self.rig, pump) if start.at >= since]


TestAnyHistory = AnyHistory.TestCase
TestAnyHistory.settings = settings(
    max_examples=9,
    stateful_step_count=14,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
)
