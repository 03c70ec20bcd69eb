import numpy as np
import pytest

from daemon.control.planning import envelope_cache
from daemon.control.planning.envelopes import envelopes_of
from tests.rigs import Insisting, alarms, asynchronous, minutes
from tests.towns.build import rig_of, site_of
from tests.towns.village import VILLAGE
from twin.formulation.constraint import Remedy
from twin.hydraulics.level_pairs import SetpointEnvelope
from twin.level_control.abandonment import Place
from twin.level_control.envelopes import Envelopes

LEVELS = 'live.by_levels = ["Duty", "Assist"]'
AREA_M2 = np.pi * 6**2


def test_the_gap_is_the_textbooks_and_the_duty_pump_starts_first_and_stops_last(tmp_path):
    reaches, unfit = envelopes_of(site_of(tmp_path, VILLAGE, LEVELS))
    duty, assist = reaches["Duty"], reaches["Assist"]
    assert unfit == {}
    assert 1 < assist.floor_m < duty.floor_m < assist.top_m < duty.top_m < 4.6
    textbook_m = 0.031 * 86_400 / 6 / 4 / AREA_M2  # 31 L/s, and six starts a day
    assert textbook_m < duty.gap_m < 1.4 * textbook_m


def test_a_peak_that_outruns_the_pumps_raises_the_lowest_start(tmp_path):
    hours = " ".join(["0.6"] * 17 + ["5.2"] * 2 + ["0.6"] * 5)
    peaky = VILLAGE.swapped(
        ("Green 5 14", "Green 5 14 Day"), ("[CURVES]", f"[PATTERNS]\n Day {hours}\n[CURVES]")
    )
    peaky = peaky.swapped(
        ("BELOW 2\n", "BELOW 3\n"), ("BELOW 1.4", "BELOW 2.8"), ("ABOVE 3\n", "ABOVE 3.9\n")
    )
    calm, busy = (envelopes_of(site_of(tmp_path, t, LEVELS))[0]["Assist"] for t in (VILLAGE, peaky))
    lacking_m = (1.15 * (0.014 * 5.2 + 0.003) - 0.062) * 7200 / AREA_M2
    assert calm.floor_m < 1.2
    assert busy.floor_m == pytest.approx(1 + lacking_m, abs=0.3)


@asynchronous
async def test_an_asset_with_no_safe_pair_stays_on_its_own_levels(tmp_path):
    keys = "pumps.Assist.max_starts = 1\ntanks.Tower.min_level_m = 3"
    async with rig_of(tmp_path, VILLAGE, LEVELS, keys, planner=Insisting(Assist=1)) as rig:
        await minutes(rig, 3)
        assert "m apart to keep its limits on starts" in rig.loop.status.assets["Assist"].reason
        assert "asset:Assist" in alarms(rig)
        assert not any(write.signal.startswith("Assist") for write in rig.record.writes)


def test_pumps_that_must_not_run_together_get_pairs_that_keep_them_apart(tmp_path):
    cap = 'meters.works = { pumps = ["Duty", "Assist"], max_power_kw = 20 }'
    reaches, unfit = envelopes_of(site_of(tmp_path, VILLAGE, LEVELS, cap))
    assert unfit == {}
    assert reaches["Assist"].high.start_m < reaches["Duty"].low.start_m


@pytest.mark.parametrize(
    "narrowing",
    ["tanks.Tower.min_level_m = 2.7", "pumps.Duty.max_starts = 3\npumps.Assist.max_starts = 3"],
)
@asynchronous
async def test_a_short_search_finds_a_plan_for_pairs_with_little_room(tmp_path, narrowing):
    night = {"from": "22:00", "until": "06:00", "price_per_kwh": 0.03}
    starts = "pumps.Duty.max_starts = 4\npumps.Assist.max_starts = 4"
    day = "planner.horizon_hours = 24\ntanks.Tower.initial_level_m = 3"
    keys = LEVELS, starts, narrowing, day, {"tariffs": {"grid": {"bands": [night]}}}
    async with rig_of(tmp_path, VILLAGE, *keys) as rig:
        await minutes(rig, 1)
        assert rig.journal.plan(1).problems == ()


@asynchronous
async def test_a_plan_switches_only_where_a_safe_pair_can(tmp_path):
    """Topping a full tank up in each cheap hour would pay, and no pair starts a pump there."""
    bands = [
        {"name": "cheap", "from": f"{hour}:00", "until": f"{hour}:30", "price_per_kwh": 0.01}
        for hour in (20, 21, 22, 23)
    ]
    keys = {"tariffs": {"grid": {"bands": bands}}, "tanks": {"Tower": {"initial_level_m": 3.9}}}
    starts_m = {}
    for by_levels in ([], ["Duty", "Assist"]):
        async with rig_of(tmp_path, VILLAGE, keys, {"live": {"by_levels": by_levels}}) as rig:
            await minutes(rig, 1)
            plan, reaches = rig.journal.plan(1), envelopes_of(rig.site)[0]
            times_s, levels_m = zip(*plan.predicted["Tower.level"], strict=True)
            seconds = [s for line in plan.schedule.values() for s, value in line if value]
            starts_m[bool(by_levels)] = np.interp(seconds, times_s, levels_m).max()
            assert plan.problems == ()
    assert starts_m[True] < max(r.high.start_m for r in reaches.values()) + 0.03 < starts_m[False]


@asynchronous
async def test_an_order_that_levels_can_only_carry_out_later_says_so(tmp_path):
    async with rig_of(tmp_path, VILLAGE, LEVELS, "tanks.Tower.initial_level_m = 4.2") as rig:
        await minutes(rig, 1)
        rig.interface.give("ann", rig.interface.forced("Duty", 1, 0.5))
        await minutes(rig, 3)
        assert (rig.loop.status.reason, alarms(rig)) == ("", {"late:Duty"})


def test_tanks_that_float_on_one_zone_share_the_pump_so_a_narrower_gap_is_enough(tmp_path):
    """By the textbook, the whole flow would need more room than the small tank has."""
    big = " Big 40 2.5 0 5 20 0\n[PIPES]\n Tie Tower Big 100 250 130"
    keys = 'live.by_levels = ["Duty"]\npumps.Duty.max_starts = 1\ntanks.Big.min_level_m = 1'
    site = site_of(tmp_path, VILLAGE.swapped(("[PIPES]", big)), keys)
    assert envelopes_of(site)[0]["Duty"].gap_m < 3.3 < 0.031 * 86_400 / 4 / AREA_M2


@asynchronous
async def test_a_standby_pump_whose_own_start_level_is_under_the_band_is_worked_too(tmp_path):
    keys = "tanks.Tower.min_level_m = 1.8"
    async with rig_of(tmp_path, VILLAGE, LEVELS, keys, planner=Insisting(Duty=0, Assist=0)) as rig:
        await minutes(rig, 4)
        assert rig.loop.status.assets["Assist"].controlled
        # The other pairs count on it, so its own does not stay while nothing is to be switched.
        assert rig.plc.stations["Assist"].levels.pair.start_m > 1.8


def test_slow_trials_are_kept_on_the_disk_and_a_damaged_file_is_not_believed(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(envelope_cache, "_WORTH_A_FILE_S", 0)
    found = [
        Envelopes(
            {"P": SetpointEnvelope("T", floor_m, 4, 1)}, {}, {"Q": Place("x", "T", Remedy.RAISE)}
        )
        for floor_m in (1.5, 2)
    ]

    def after_a_restart(inputs, result):
        monkeypatch.setattr(envelope_cache, "_known", {})
        return envelope_cache.remembered(inputs, lambda: result)

    assert after_a_restart("a", found[0]) == after_a_restart("a", found[1]) == found[0]
    (path,) = (tmp_path / "envelopes").iterdir()
    assert after_a_restart("b", found[1]) == found[1]
    path.write_bytes(path.read_bytes().replace(b"1.5", b"0.5"))
    assert after_a_restart("a", found[1]) == found[1]
