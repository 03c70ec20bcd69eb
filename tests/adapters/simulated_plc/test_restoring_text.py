"""The Structured Text of docs/restoring-plc.md, beside the simulated PLC."""

import random
from contextlib import closing
from datetime import timedelta

from daemon.simulation.plant import build_plc
from tests.adapters.simulated_plc import structured_text
from tests.towns.build import START, site_of
from tests.towns.village import VILLAGE

KEYS = 'live.by_levels = ["Duty"]\nlive.restores_levels = ["Duty"]\nlive.watchdog_s = 60'
KEYS += "\nlive.dispatch_s = 10"


class Panel:
    def __init__(self, **retained):
        self.io, self._now = structured_text.start("booster"), timedelta()
        self.put(level=3.0, **retained)

    def put(self, **values):
        vars(self.io).update(values)
        self.wait(0.2)

    def wait(self, seconds):
        for _ in range(round(seconds * 10)):
            self._now += timedelta(milliseconds=100)
            structured_text.scan(self.io, self._now)

    @property
    def pair(self):
        return self.io.startsp, self.io.stopsp


def test_it_starts_on_its_own_levels_whatever_was_retained_and_an_operator_wins():
    panel = Panel(startsp=0.5, stopsp=0.7, heartbeat=77)
    assert panel.pair == (2, 4)
    panel.put(heartbeat=78, startsp=4.2, stopsp=4.4)
    assert (panel.pair, panel.io.starter) == ((4.2, 4.4), True)
    panel.put(ownstop=3.8)
    assert panel.pair == (2, 3.8)


def test_it_agrees_with_the_simulated_plc_under_random_writes(tmp_path):
    rng, panel, seen = random.Random(1), Panel(), set()
    plc = build_plc(site_of(tmp_path, VILLAGE, KEYS), START)
    with closing(plc.plant):
        for beat in range(1, 150):
            act = rng.choice(["heartbeat", "start_level", "stop_level", "wait"])
            if act == "wait":
                plc.advance(seconds := rng.choice([22, 22, 90]))
                panel.wait(seconds)
            else:
                value = beat if act == "heartbeat" else rng.choice([1.1, 2.5, 4.4])
                plc.write(f"Duty.{act}", value)
                panel.put(**{act.replace("_level", "sp"): value})
            assert panel.pair == tuple(plc.stations["Duty"].levels.pair)
            seen.add(panel.pair)
    assert len(seen) > 4
