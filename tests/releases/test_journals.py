import asyncio
import json
import shutil
from dataclasses import asdict, replace
from datetime import date, datetime, timedelta
from pathlib import Path

import pytest

from daemon.control.estimation.assurance import Doubts
from daemon.control.estimation.model_health import ModelHealth
from daemon.control.estimation.pump_log import Days, KnownWear
from daemon.control.guard.takeover_backoff import ControlLosses
from daemon.control.journal.database import encode
from daemon.control.journal.recovery import DaemonJournal
from daemon.control.journal.retention import _StoredRetention
from daemon.control.journal.store import Journal
from daemon.control.records.account import Carried, ControlTime
from daemon.control.records.cycle import QualityMemory
from daemon.control.records.levels import Holdings
from daemon.control.records.orders import OperatorOrders
from daemon.control.records.shelves import Shelves
from daemon.control.records.status import Status
from daemon.control.records.tally import BillingTally
from daemon.control.records.usage import Usage
from daemon.control.records.water import KnownLosses, MonthBalance
from daemon.simulation.rig import Rig
from tests.releases.conftest import RELEASES
from tests.releases.running import LIVE_SITES, LOGIN, console, hydrohelm, site_and_journal
from tests.releases.stored import documents_of, losses, tables_of
from twin.errors import InputError
from twin.hydraulics.level_pairs import Pair

DOCUMENTS = {
    "account": dict[date, Carried],
    "consistency": Doubts,
    "control time": dict[date, ControlTime],
    "doubts": ModelHealth,
    "frozen": dict[str, float],
    "levels": Holdings,
    "losses": ControlLosses,
    "orders": OperatorOrders,
    "pump days": Days,
    "pump wear": KnownWear,
    "quality": QualityMemory,
    "retention": _StoredRetention,
    "revision": int,
    "shelves": Shelves,
    "site": str,
    "status": Status,
    "tally": BillingTally,
    "unproven": frozenset[str],
    "usage": dict[str, Usage],
    "water balance": MonthBalance,
    "water losses": KnownLosses,
}
JOURNALS = [path for release in RELEASES for path in sorted(release.glob("*.sqlite"))]

every_site = pytest.mark.parametrize("name", LIVE_SITES)


def plain(record, kind=None):
    return json.loads(encode(record, kind))


def with_sets_sorted(tables):
    for row in tables["documents"]:
        if row["name"] == "unproven":
            row["json"].sort()
        if row["name"] == "losses":
            row["json"] |= {key: sorted(row["json"][key]) for key in ("held", "waiting")}
    return tables


def row_of(entry):
    return {k: v.timestamp() if isinstance(v, datetime) else v for k, v in asdict(entry).items()}


def read_again(journal, then):
    """Every table as today's readers give it, in the stored rows' form."""
    names = [row["name"] for row in then["documents"]]
    kinds = {name: DOCUMENTS[name.rstrip("0123456789- ")] for name in names}  # less any month
    beats = zip(then["heartbeats"], journal.heartbeats(), strict=True)
    return {
        "documents": [{"name": n, "json": plain(journal.load(n, k), k)} for n, k in kinds.items()],
        "readings": [
            {"at": each.at.timestamp(), "json": each.values}
            for each in journal.readings(None, None)
        ],
        "plans": [
            {
                "id": number,
                "at": at.timestamp(),
                "request": plain(journal.request(number)),
                "plan": plain(replace(journal.plan(number), id=0)),  # stored before it had one
            }
            for number, at in journal.plan_times().items()
        ],
        "audit": [row_of(e) | {"id": k} for k, e in enumerate(reversed(journal.audit()), 1)],
        # No reader gives a heartbeat's time.
        "heartbeats": [{"at": old["at"], "signal": s, "value": v} for old, (s, v) in beats],
        "alarms": [row_of(each) for each in sorted(journal.alarms(), key=lambda each: each.id)],
        "savings": [{"day": str(each.day), "json": plain(each)} for each in journal.savings()],
    }


def test_the_journal_has_something_of_everything(release):
    journal = release / "pumping.sqlite"
    assert all(rows for table, rows in tables_of(journal).items() if table != "prices")
    kept = documents_of(journal)
    assert all(kept["orders"][key] for key in ("overrides", "reserves", "approved_plan"))
    assert kept["tally"]["peaks"]
    assert any(usage["starts"] for usage in kept["usage"].values())


@pytest.mark.parametrize("path", JOURNALS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_journal_opens_whole(tmp_path, path):
    then = tables_of(path)
    # Loading a document checks its checksum, and a daemon below plans on the stored prices.
    then = {table: rows for table, rows in then.items() if table not in ("checksums", "prices")}
    with Journal(Path(shutil.copy(path, tmp_path))) as journal:
        now = read_again(journal, then)
        assert list(losses(with_sets_sorted(then), with_sets_sorted(now))) == []


@pytest.mark.parametrize("release", RELEASES[2:], ids=lambda path: path.name)
def test_the_state_file_makes_good_a_lost_journal(release, copy):
    then = documents_of(release / "levelling.sqlite")["levels"]
    (copy / "levelling.sqlite").unlink()
    with DaemonJournal(copy / "levelling.sqlite") as journal:
        assert list(losses(then, plain(journal.load("levels", Holdings)))) == []


def restarted(copy, name):
    site, journal = site_and_journal(copy, name)
    stopped = datetime.fromisoformat(documents_of(journal)["status"]["snapshot"]["at"])
    return Rig(site, stopped + timedelta(minutes=1), seed=1, evaluations=1000, journal=journal)


def test_a_daemon_starts_on_the_journal_and_keeps_its_orders_starts_and_peaks(release, copy):
    then = documents_of(release / "pumping.sqlite")

    async def run():
        async with restarted(copy, "pumping") as rig:
            await rig.tick()
            status = rig.interface.status()
            assert status.mode == "supervised"
            request = plain(rig.journal.request(status.awaiting_approval))
            # An approval holds only under the very site, and release, that it was given under.
            lapsing = ("approved_plan", "lapse")
            kept = {key: each for key, each in then["orders"].items() if key not in lapsing}
            assert list(losses(kept, request["orders"])) == []
            assert list(losses(then["tally"]["peaks"], request["peaks"])) == []
            for pump, usage in then["usage"].items():
                assert set(usage["starts"]) <= set(request["usage"][pump]["starts"])
                assert status.assets[pump].starts_24h >= len(usage["starts"])
            for _ in range(8):  # after a crash, each asset that ends its wait ends an approval
                if awaiting := rig.interface.status().awaiting_approval:
                    rig.interface.decide_plan("operator", awaiting, approve=True)
                await rig.tick()
            assets = rig.interface.status().assets
            assert {p: (assets[p].controlled, assets[p].running) for p in ("Spare", "Booster")} == {
                "Spare": (True, False),
                "Booster": (True, True),
            }

    asyncio.run(run())


def test_a_stored_outage_rules_out_a_start_and_can_be_withdrawn(release, copy):
    [author] = {
        row["who"]
        for row in tables_of(release / "pumping.sqlite")["audit"]
        if (row["subject"], row["reason"]) == ("Spare", "order")
    }

    async def run():
        async with restarted(copy, "pumping") as rig:
            await rig.tick()
            orders = rig.interface
            with pytest.raises(InputError, match=f"{author} ordered Spare out of service"):
                orders.give("bob", orders.forced("Spare", 1, 1))
            [stored] = (order for order in orders.orders().given if order.target == "Spare")
            orders.give("bob", orders.out_of_service("Spare", 1))
            orders.withdraw("bob", "out_of_service", "Spare", stored.id)
            assert [o.who for o in orders.orders().given if o.target == "Spare"] == ["bob"]

    asyncio.run(run())


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda path: path.name)
def test_a_daemon_puts_back_the_levels_and_plans_on_the_prices_of_the_journal(release, copy):
    then = tables_of(release / "levelling.sqlite")
    holding = documents_of(release / "levelling.sqlite")["levels"]["held"]["Duty"]

    async def run():
        rig = restarted(copy, "levelling")
        duty = rig.plc.stations["Duty"]
        duty.levels = replace(duty.levels, pair=Pair(**holding["pair"]))
        async with rig:
            assert duty.levels.is_moved
            await rig.loop.dispatch()
            assert duty.levels.pair == Pair(**holding["own"])
            await rig.tick()
            return rig.journal.plan(rig.journal.latest_plan_id())

    plan = asyncio.run(run())
    [prices] = plan.answer.prices_per_kwh.values()
    assert plan.id > then["plans"][-1]["id"]
    assert {round(p, 6) for _, p in prices} == {round(row["price"], 6) for row in then["prices"]}


@pytest.mark.parametrize("name", ["allocating", "rationing"])
def test_a_duty_goes_on_from_the_journal(release, copy, name):
    last = tables_of(release / f"{name}.sqlite")["plans"][-1]
    details = {duty: result["details"] for duty, result in last["plan"]["duties"].items()}

    async def first_request():
        async with restarted(copy, name) as rig:
            await rig.tick()
            return plain(rig.journal.request(last["id"] + 1))

    assert details
    assert list(losses(details, asyncio.run(first_request())["duty_details"])) == []


@every_site
def test_status_and_a_replayed_cycle_read_the_journal(release, copy, name):
    last = tables_of(release / f"{name}.sqlite")["plans"][-1]
    assert json.loads(hydrohelm(copy, f"status {name}.toml --json"))["plan_id"] == last["id"]
    assert name.capitalize() in hydrohelm(copy, f"status {name}.toml")
    line = f"replay {name}.toml --cycle {last['id']} --evaluations 1000 --out cycle"
    assert f"Plan {last['id']}" in hydrohelm(copy, line)
    cycle = json.loads((copy / f"cycle/plan-{last['id']}.json").read_bytes())
    assert list(losses(last["request"], cycle["request"])) == []
    assert cycle["again"]["schedule"].keys() == last["plan"]["schedule"].keys()


@every_site
def test_the_console_shows_the_journal(release, copy, name):
    then = tables_of(release / f"{name}.sqlite")
    last = then["plans"][-1]

    async def browse():
        async with console(copy, name) as client:
            await client.post("/api/v1/login", json=LOGIN)  # one of the sites has logins

            async def get(path):
                return (await client.get(path)).raise_for_status()

            for page in ("/", "/plan", "/network", "/savings", "/audit", "/api/v1/now"):
                await get(page)
            await get(f"/figures/{last['id']}/plan")
            shown = (await get("/api/v1/plans/latest")).json()
            for key in ("schedule", "document"):
                assert list(losses(last["plan"][key], shown[key], key)) == []
            login, *stored = (await get("/api/v1/audit")).json()
            assert (login["kind"], len(stored)) == ("login", len(then["audit"]))
            assert len((await get("/api/v1/savings")).json()["days"]) == len(then["savings"])

    asyncio.run(browse())
