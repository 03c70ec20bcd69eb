"""Fixed levels, calibrations and fetched prices, which releases have written since 0.2.0."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest

import hydrohelm as api
from daemon.site.derived.conditions import conditions_at
from tests.releases.conftest import RELEASES
from tests.releases.running import hydrohelm
from tests.releases.studies import STUDIES, fetch, price_at
from twin.hydraulics.simulator import Simulator

every_release = pytest.mark.parametrize("release", RELEASES[1:], ids=lambda path: path.name)


def site_on(copy, network):
    path = copy / "pumping.toml"
    path.write_text(path.read_text().replace("town.inp", network))
    return api.load_site(path)


@every_release
def test_the_network_with_fixed_levels_still_switches_as_their_table_says(copy):
    site = site_on(copy, "fixed.inp")
    run = Simulator(site.network).run(conditions_at(site, datetime(2026, 6, 9, tzinfo=site.tzinfo)))
    for table in json.loads((copy / "fixed.json").read_bytes())["tables"]:
        from_s = [3600 * int(row["at"][:2]) + 60 * int(row["at"][3:]) for row in table["rows"]]
        # EPANET looks at rules only every few minutes, so a new row may take hold late.
        now, before = (np.searchsorted(from_s, run.times_s - s, "right") - 1 for s in (0, 300))
        for k in np.flatnonzero(now == before)[1:]:
            level_m = run.level_m(table["tank"])[k]
            for pump, pair in table["rows"][now[k]]["levels"].items():
                if run.speeds(pump)[k]:
                    assert level_m < pair["stop_m"] + 0.05
                else:
                    assert level_m > pair["start_m"] - 0.05


@every_release
def test_a_calibrated_network_is_usable(copy):
    site_on(copy, "fitted.inp")
    assert json.loads(hydrohelm(copy, "evaluate pumping.toml plan.json --json"))["cost"] > 0


def keys_of(value, place=""):
    yield place
    if isinstance(value, list):
        yield from (key for each in value for key in keys_of(each, place))
    elif isinstance(value, dict):
        yield from (key for k, each in value.items() for key in keys_of(each, f"{place}.{k}"))


@pytest.mark.parametrize("release", RELEASES[-1:], ids=lambda path: path.name)
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_still_gives_every_key_that_any_release_gave(copy, name):
    then = [json.loads((each / f"{name}.json").read_bytes()) for each in RELEASES[1:]]
    now = json.loads(hydrohelm(copy, STUDIES[name]))
    assert set(keys_of(then)) - set(keys_of(now)) == set()


@every_release
def test_fetched_prices_are_planned_on_and_outlast_the_next_fetch(copy):
    fetch(hydrohelm, copy, "2026-06-10")
    line = "plan fetching.toml --start 2026-06-09T00:00 --evaluations 100 --workers 1 --json"
    [prices] = json.loads(hydrohelm(copy, line))["prices_per_kwh"].values()
    hours = (datetime(2026, 6, 9, (22 + k) % 24, tzinfo=UTC) for k in range(24))
    assert [price for _, price in prices] == pytest.approx([price_at(at) / 1000 for at in hours])
