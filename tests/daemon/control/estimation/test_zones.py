from contextlib import closing
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from daemon.control.estimation.observer import observer_for
from daemon.simulation.plant import build_plc
from daemon.site.derived.signals import recorded_signals, zones_of
from tests.towns.build import site_of
from tests.towns.two_zones import MONDAY, TWO_ZONES
from twin.errors import InputError
from twin.estimation.measurements import Measurements


def layout(zones):
    return {zone.name: (zone.consumers, zone.tanks, zone.inlets) for zone in zones}


def test_zones_end_at_pumps_between_tanks(tmp_path):
    assert layout(zones_of(site_of(tmp_path, TWO_ZONES), [])) == {
        "Low": (("Market",), ("Low",), {"Pump": 1, "Booster": -1}),
        "High": (("Ridge",), ("High",), {"Booster": 1}),
    }


def test_a_meter_splits_a_zone_from_its_tank(tmp_path):
    zones = layout(zones_of(site_of(tmp_path, TWO_ZONES), ["Booster.flow", "ToHigh.flow"]))
    assert zones["Ridge"] == (("Ridge",), (), {"Booster": 1, "ToHigh": -1})


def test_naming_nodes_on_both_sides_of_a_meter_joins_them(tmp_path):
    site = site_of(tmp_path, TWO_ZONES, 'zones.All.nodes = ["Market", "Ridge"]')
    assert layout(zones_of(site, ["Booster.flow"])) == {
        "All": (("Market", "Ridge"), ("Low", "High"), {"Pump": 1})
    }


def test_a_zone_with_an_unknown_node_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"zones\.Up\.nodes: .*did you mean 'Ridge'"):
        site_of(tmp_path, TWO_ZONES, 'zones.Up.nodes = ["Rigde"]')


def test_hourly_samples_give_the_demand_although_pumps_switch_between_them(tmp_path):
    site, rows = site_of(tmp_path, TWO_ZONES), {}
    plc, signals = build_plc(site, MONDAY), recorded_signals(site)
    with closing(plc.plant):
        for _ in range(37):
            rows[plc.plant.now] = {signal: plc.value(signal) for signal in signals}
            plc.advance(3600)
    measured = Measurements.of(dict(pd.DataFrame(rows).T.items()))
    with closing(observer_for(site, zones_of(site, signals), MONDAY)) as observer:
        hours = [observer.follow(measured, MONDAY + timedelta(hours=k), 3600) for k in range(36)]
    assert sum(map(len, measured.switches.values())) >= 8
    for zone in ("Low", "High"):
        factors = np.array([hour.demand_m3s[zone] / hour.modelled_m3s[zone] for hour in hours])
        assert factors == pytest.approx(1, abs=0.1)


def test_a_state_logged_only_on_change_switches_at_its_own_time():
    times = pd.to_datetime(["2024-06-03 00:00Z", "2024-06-03 02:00Z", "2024-06-03 04:00Z"])
    measured = Measurements.of({"Pump.running": pd.Series([0.0, 1.0, 0.0], times)})
    assert [s.at_s for s in measured.switches["Pump"]] == [t.timestamp() for t in times[1:]]
