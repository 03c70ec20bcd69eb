"""Add a release: run its code, and keep what it writes in tests/releases/VERSION/.

python -m tests.releases.record VERSION
"""

import asyncio
import io
import json
import shutil
import sys
from datetime import date, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import daemon
from daemon.control.reporting.alarm_desk import AlarmDesk
from hydrohelm import load_site
from twin.hydraulics.conditions import PressureDriven

from .running import LOGIN, Rig, hydrohelm, record_local_control, site_and_journal
from .stored import tables_of
from .studies import write_studies
from .surface import JSON_COMMANDS

HERE = Path(__file__).parent
CHECKOUT = Path(daemon.__file__).resolve().parents[1]
KEPT_OUTPUTS = ("plan", "allocate", "ration", "sweep")
WHO = LOGIN["name"]


def rig_of(folder, name, start):
    site, journal = site_and_journal(folder, name)
    return Rig(site, datetime.fromisoformat(start), seed=1, evaluations=5000, journal=journal)


async def pump(folder):
    """Control with a trip, then supervision. It ends with orders standing."""
    async with rig_of(folder, "pumping", "2026-06-09T06:00+02:00") as rig:
        interface = rig.interface
        await rig.run(0.1)
        interface.give(WHO, interface.forced("Spare", 1, hours=0.5))
        await rig.run(0.75)
        rig.plc.stations["Spare"].available = False
        await rig.run(0.1)
        desk = AlarmDesk(rig.site, rig.journal, interface.now())
        desk.acknowledge(WHO, [rig.journal.alarms()[0].id])
        rig.plc.stations["Spare"].available = True
        await rig.run(0.25)  # until it may be taken over again
        interface.give(WHO, interface.out_of_service("Spare"))
        interface.give(WHO, interface.forced("Booster", 1, hours=1.5))
        interface.give(WHO, interface.reserve("Low", 2, hours=12))
        interface.set_mode(WHO, "supervised")
        await rig.run(0.1)
        interface.decide_plan(WHO, interface.status().awaiting_approval, approve=True)
        await rig.run(0.25)
        await rig.loop.account()


async def allocate(folder):
    async with rig_of(folder, "allocating", "2026-06-09T11:00+02:00") as rig:
        await rig.run(0.1)
        rig.plant.prices["B.price"] = 4.5
        await rig.run(0.2)


async def ration(folder):
    rig = rig_of(folder, "rationing", "2026-08-11T08:00+02:00")
    rig.plant.pressure_driven = PressureDriven()
    rig.plant.heads_m["Works"] = 54.0
    async with rig:
        await rig.run(0.05)
        rig.interface.decide_proposal(WHO, rig.interface.status().proposals[0].key, approve=True)
        await rig.run(0.1)


async def die_holding_levels(folder):
    """On prices from a file that is then lost, so that only the journal has them."""
    prices = folder / "spot.csv"
    rows = (
        f"2026-06-{day:02} {hour:02}:00,{40 + 5 * hour}\n" for day in (9, 10) for hour in range(24)
    )
    prices.write_text("time,EUR/MWh\n" + "".join(rows))
    async with rig_of(folder, "levelling", "2026-06-09T06:00+02:00") as rig:
        await rig.run(12, lambda: rig.record.writes)
        assert rig.record.writes, rig.loop.status.reason
    prices.write_text("")


async def run_a_whole_site(folder):
    """With what only later releases store: bookings, demand response and a shelved alarm."""
    site = load_site(folder / "config/juniper_flats.toml")
    start = datetime.fromisoformat("2026-07-14T04:00-06:00")
    async with Rig(site, start, seed=1, evaluations=5000, journal=folder / "whole.sqlite") as rig:
        orders, later = rig.interface, start + timedelta(days=1)
        await rig.run(0.1)
        orders.give(WHO, orders.out_of_service("Trunk", 2, later), "a repair")
        orders.give(WHO, orders.demand_response("Wellfield", 1, later, max_power_kw=5))
        rig.plc.stations["High2"].available = False
        await rig.run(0.1)
        desk = AlarmDesk(rig.site, rig.journal, orders.now())
        desk.shelve(WHO, rig.journal.alarms()[0].id, 2, "it is being mended")
        await rig.run(0.1)


async def blend(folder):
    site = load_site(folder / "config/chalk_vale.toml")
    start = datetime.fromisoformat("2026-06-09T06:00+01:00")
    async with Rig(site, start, seed=1, evaluations=2000, journal=folder / "blend.sqlite") as rig:
        await rig.run(0.1)


def write_files(folder):
    shutil.copytree(HERE / "inputs", folder)
    shutil.copytree(CHECKOUT / "networks", folder / "networks")
    only_sites = shutil.ignore_patterns("*.yaml", "*.service")
    shutil.copytree(CHECKOUT / "config", folder / "config", ignore=only_sites)
    hydrohelm(folder, JSON_COMMANDS["init"])
    hydrohelm(folder, f"{JSON_COMMANDS['sweep']} --playbook playbook.json")
    (folder / "history.csv").touch()  # the site names it
    site = site_and_journal(folder, "pumping")[0]
    heading, *rows = record_local_control(site, date(2026, 6, 7), 2, 1).splitlines()
    (folder / "history.csv").write_text("\n".join([heading, *rows[::3], ""]))
    for name in KEPT_OUTPUTS:
        hydrohelm(folder, f"{JSON_COMMANDS[name]} --out {name}.json")
    hydrohelm(folder, JSON_COMMANDS["replay"])
    for file in (folder / "replay").iterdir():
        if file.suffix in (".csv", ".html"):  # nothing reads them back
            file.unlink()
    with patch("sys.stdin", io.StringIO(LOGIN["password"])):
        hydrohelm(folder, f"user add pumping.toml {WHO} --role operator")
    write_studies(hydrohelm, folder)
    for run in (pump, allocate, ration, die_holding_levels, run_a_whole_site, blend):
        asyncio.run(run(folder))


def text_of(file):
    """With a journal's plans, which are compressed."""
    unpacked = json.dumps(tables_of(file)) if file.suffix == ".sqlite" else ""
    return file.read_text(errors="replace") + unpacked


def main(version):
    if (HERE / version).exists():
        sys.exit(f"{version} is recorded already, and what a release wrote does not change")
    with TemporaryDirectory() as scratch:
        folder = Path(scratch, version)
        write_files(folder)
        local = [f"{path}/" for path in (scratch, CHECKOUT, HERE, Path.home())]
        for file in filter(Path.is_file, folder.rglob("*")):
            if any(path in text_of(file) for path in local):
                sys.exit(f"{file.name} names a path of this machine")
        shutil.copytree(folder, HERE / version)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
