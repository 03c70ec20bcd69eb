"""A real journal, damaged at random. The one of release 0.2.0 has something of everything."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from random import Random

import pytest

from daemon.cli import main
from daemon.control.journal.database import DamagedError
from daemon.control.journal.integrity import verify
from daemon.control.journal.recovery import REPAIR, DaemonJournal, Repair
from daemon.control.journal.store import Journal
from daemon.control.records.entries import AuditEntry
from daemon.control.records.orders import OperatorOrders
from daemon.control.records.status import Status
from daemon.control.records.usage import Usage
from tests import ROOT
from twin.errors import InputError

RELEASE = ROOT / "tests/releases/0.2.0"
PAGE = 4096


@pytest.fixture
def path(tmp_path):
    for name in ("pumping.toml", "pumping.sqlite", "town.inp"):
        shutil.copyfile(RELEASE / name, tmp_path / name)
    return tmp_path / "pumping.sqlite"


def used(path):
    """As it is once today's daemon has run on it. Returns its orders."""
    with DaemonJournal(path) as journal:
        journal.save(
            "orders", orders := replace(journal.load("orders", OperatorOrders), mode="advisory")
        )
    return orders


def read_all(journal):
    plans = [(journal.plan(k), journal.request(k)) for k in journal.plan_times()]
    documents = journal.load("status", Status), journal.load("usage", dict[str, Usage])
    tables = journal.readings(None, None), journal.audit(), journal.alarms(), journal.savings()
    return [plans, *tables], documents


def damaged(data, random):
    data, at = bytearray(data), random.randrange(PAGE, len(data))
    kind, page = random.choice(["bits", "zeros", "noise", "moved", "cut"]), at // PAGE * PAGE
    if kind == "bits":
        for _ in range(20):
            data[random.randrange(100, len(data))] ^= 1 << random.randrange(8)
    elif kind == "cut":
        del data[at:]
    else:
        other = random.randrange(len(data) // PAGE) * PAGE
        fill = {"zeros": bytes(PAGE), "noise": random.randbytes(PAGE)}
        data[page : page + PAGE] = fill.get(kind, data[other : other + PAGE])
    return data


def edit(path, sql, *values):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(sql, values)


def test_any_damage_is_named_by_a_reader_and_mended_by_the_daemon(path):
    orders, state = used(path), path.with_suffix(".state.json")
    sound, sound_state, repairs = path.read_bytes(), state.read_bytes(), 0
    for seed in range(40):
        state.write_bytes(sound_state)
        path.write_bytes(damaged(sound, Random(seed)))
        try:
            with Journal(path) as reader:
                read_all(reader)
            complaint = ""
        except DamagedError as error:
            complaint = str(error)
            assert complaint.startswith(f"{path}: the journal is damaged"), seed
        with DaemonJournal(path) as journal:
            read_all(journal)
            verify(journal)
            kept = journal.load("orders", OperatorOrders)
            assert replace(kept, approved_plan=orders.approved_plan) == orders, seed
            repairs += bool(repair := journal.load(REPAIR, Repair))
            assert repair or not complaint, seed
    assert repairs == len([*path.parent.glob("*.damaged-*.sqlite")]) > 30


def test_one_bad_page_costs_only_its_own_rows(path):
    with Journal(path) as journal:
        [first] = journal.audit(limit=1)
        for k in range(1000):
            journal.add_audit(AuditEntry(first.at, "action", "ann", f"row {k}.", "", "", ""))
        (plans, *_), count = read_all(journal)[0], len(journal.audit())
    data = bytearray(path.read_bytes())
    page = data.index(b"row 500.") // PAGE * PAGE
    lost = data[page : page + PAGE].count(b"row ")
    data[page : page + PAGE] = bytes(PAGE)
    path.write_bytes(data)
    with DaemonJournal(path) as journal:
        assert (len(journal.audit()), read_all(journal)[0][0]) == (count - lost, plans)
        assert "rows of audit" in journal.load(REPAIR, Repair).message
    [aside] = path.parent.glob("*.damaged-*.sqlite")
    assert aside.read_bytes() == data


def test_the_id_of_a_lost_plan_is_not_given_again_and_no_approval_stands(path):
    with Journal(path) as journal:
        last = journal.latest_plan_id()
        request, plan = journal.request(last), journal.plan(last)
    edit(path, "UPDATE plans SET plan = substr(plan, 2) WHERE id = ?", last)
    with DaemonJournal(path) as journal:
        assert journal.load("orders", OperatorOrders).approved_plan is None
        assert journal.add_plan(request, plan).id == last + 1


def test_a_wrong_letter_that_leaves_an_order_readable_is_found(path):
    used(path)
    edit(path, "UPDATE documents SET json = replace(json, '\"mode\"', '\"modf\"')")
    with DaemonJournal(path) as journal:
        assert journal.load("orders", OperatorOrders).mode == "advisory"


@pytest.mark.parametrize("what", ["emptied", "no JSON", "other JSON"])
def test_with_the_orders_lost_and_no_state_file_control_is_handed_back(path, what):
    if what == "emptied":
        path.write_bytes(b"")
    else:
        text = {"no JSON": "{#", "other JSON": "[1]"}[what]
        edit(path, "UPDATE documents SET json = ? WHERE name = 'orders'", text)
    with DaemonJournal(path) as journal:
        assert journal.load("orders", OperatorOrders).handed_back_by
        assert "the operators' orders" in journal.load(REPAIR, Repair).message


def test_a_damaged_state_file_is_not_believed_and_is_written_anew(path):
    used(path)
    state = path.with_suffix(".state.json")
    state.write_text(state.read_text().replace('"revision":1', '"revision":9'))
    with DaemonJournal(path) as journal:
        assert journal.load(REPAIR, Repair) is None
    path.unlink()
    with DaemonJournal(path) as journal:
        assert journal.load("orders", OperatorOrders).mode == "advisory"


def test_the_daemon_finds_damage_that_it_does_not_read_and_a_reader_follows(path):
    with DaemonJournal(path) as journal, Journal(path) as console:
        journal.mend(0)
        edit(path, "UPDATE audit SET kind = 'wrote' WHERE id = 2")
        with pytest.raises(DamagedError, match="a line of the audit"):
            console.audit()
        journal.mend(1)
        assert console.audit()
        edit(path, "UPDATE savings SET json = '{}'")
        journal.inspect()
        journal.mend(1000)
        assert console.savings() == []


@pytest.mark.parametrize("line", ["status", "replay --cycle 1", "backup copy.sqlite"])
@pytest.mark.parametrize("size", [0, 50, 3 * PAGE])
def test_a_command_names_the_journal_and_the_remedy(path, capsys, monkeypatch, line, size):
    monkeypatch.chdir(path.parent)
    path.write_bytes(data := path.read_bytes()[:size])
    command, *rest = line.split()
    assert main([command, "pumping.toml", *rest]) == 2
    said = capsys.readouterr().err
    assert "pumping.sqlite: the journal is damaged" in said
    assert "`hydrohelm run` to rebuild it" in said
    assert path.read_bytes() == data


def test_check_names_a_damaged_journal(path, capsys):
    edit(path, "UPDATE savings SET json = '{}'")
    main(["check", str(path.with_suffix(".toml"))])
    assert "the journal is damaged" in " ".join(capsys.readouterr().out.split())


def test_a_backup_of_a_journal_in_use_is_whole_and_can_be_restored(path):
    backup, site = path.with_name("backup.sqlite"), str(path.with_suffix(".toml"))
    with DaemonJournal(path) as journal:
        journal.add_audit(replace(journal.audit()[0], who="only in the -wal file"))
        journal.keep_state()
        then = read_all(journal)
        with journal.database.transaction():
            journal.add_audit(replace(journal.audit()[0], who="not committed"))
            assert [main(["backup", site, str(backup)]) for _ in range(2)] == [0, 0]
        journal.save(
            "orders", replace(journal.load("orders", OperatorOrders), handed_back_by="ann")
        )
    assert [file.stat().st_mode & 0o777 for file in path.parent.glob("backup*")] == [0o600]
    shutil.copyfile(backup, path)
    with DaemonJournal(path) as journal:
        assert read_all(journal) == then
        assert journal.load("orders", OperatorOrders).handed_back_by == "ann"
        assert "older than" in journal.load(REPAIR, Repair).message


def test_a_simulated_journal_is_backed_up_only_by_name(path, capsys):
    path.rename(path.with_suffix(".simulated.sqlite"))
    words = ["backup", str(path.with_suffix(".toml")), str(path.with_name("backup.sqlite"))]
    assert (main(words), "--simulated" in capsys.readouterr().err) == (2, True)
    assert main([*words, "--simulated"]) == 0


def test_a_damaged_journal_leaves_the_last_backup_whole(path):
    backup, site = path.with_name("backup.sqlite"), str(path.with_suffix(".toml"))
    assert main(["backup", site, str(backup)]) == 0
    good = backup.read_bytes()
    edit(path, "UPDATE savings SET json = '{}'")
    assert main(["backup", site, str(backup)]) == 2
    assert backup.read_bytes() == good


def test_a_reader_does_not_begin_a_journal_that_was_deleted_under_it(path):
    with Journal(path) as console:
        path.unlink()
        with pytest.raises(InputError, match="gone"):
            console.alarms()
    assert not path.exists()
