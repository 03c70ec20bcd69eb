from datetime import timedelta

import pytest
from asyncua import ua

from daemon.control.journal.store import Journal
from daemon.control.records.cycle import Snapshot
from daemon.site.derived.paths import journal_path
from daemon.studies.history.sources import read_past, read_past_and_columns
from daemon.studies.replay.spans import spans_of
from tests.daemon.studies.replay.recorded import FIRST, QUICK, dear_days, recorded_site
from tests.servers.asyncua_server import AsyncuaServer
from tests.servers.influx import Influxd
from tests.towns.build import site_of
from tests.towns.two_zones import MONDAY, TWO_ZONES
from twin.errors import InputError

END = MONDAY + timedelta(days=2)


def from_file(folder, text, **keys):
    (folder / "scada.csv").write_text(text, encoding="utf-8")
    site = site_of(folder, TWO_ZONES, {"history": {"files": [{"file": "scada.csv", **keys}]}})
    return values(read_past(site, MONDAY, END, None))


def values(measured):
    return {signal: each.values.round(6).tolist() for signal, each in measured.signals.items()}


def test_columns_are_found_by_template_or_name_and_converted_to_si(tmp_path):
    text = "time,L_Low,LT7 [cm],F_Pump,Ridge.pressure (bar)\n2024-06-03 00:00,2,150,36,1\n"
    text += "2024-06-03 01:00,2.5,,0,1\n"
    columns = {"level": "L_{id}", "High.level": "LT7", "flow": "F_{id}"}
    assert from_file(tmp_path, text, columns=columns, units={"flow": "m3/h"}) == {
        "Low.level": [2, 2.5],
        "High.level": [1.5],
        "Pump.flow": [0.01, 0],
        "Pump.running": [1, 0],
        "Ridge.pressure": [10.197162, 10.197162],
    }


@pytest.mark.parametrize(
    ("heading", "keys", "cause"),
    [
        ("Pump.flow", {}, r"the unit of 'Pump.flow' is unknown.*units = \{flow"),
        ("LT101", {}, "no column is headed like a signal, such as 'Low.level'"),
        ("Low.level", {}, "mostly above the tank's top"),
        ("LT101", {"columns": {"Low.level": "LT10"}}, "no column 'LT10'; did you mean 'LT101'"),
        ("LT101", {"columns": {"Lo.level": "LT101"}}, "did you mean 'Low'"),
        ("LT101", {"columns": {"level": "LT101"}}, r"needs \{id\}"),
        ("LT101", {"units": {"flow": "bar"}}, "no unit of flow 'bar'"),
        ("Low.level", {}, r'"Low.level" = \{column = "Low.level", unit = "%"'),
        ("Pump.setting", {}, "a speed is a share of the nominal one"),
        ("Low.level (cm)", {"columns": {"level": {"scale": 0.01}}}, "once scaled.*unit ="),
        ("Low.level", {"columns": {"level": {"bit": 1}}}, "bit: does not apply to level"),
        ("Low.level (cm)", {"columns": {"flow": "FT_{id}"}}, r"'FT_\{id\}' fits no column"),
        ("FIT-Pump", {"columns": {"flow": "FT_{id}"}}, r"did you mean 'FIT-\{id\}'"),
    ],
)
def test_what_cannot_be_matched_to_a_signal_is_named(tmp_path, heading, keys, cause):
    with pytest.raises(InputError, match=cause):
        from_file(tmp_path, f"time,{heading}\n2024-06-03 00:00,53\n", **keys)


@pytest.mark.parametrize(
    ("signal", "heading", "keys", "raw", "right"),
    [
        ("Low.level", "X", {"scale": 5 / 27648, "min": 0}, [13824, -32768], [2.5]),
        ("Low.level", "X (mA)", {"scale": 0.25, "offset": -1, "max": 4}, [12, 22], [2]),
        ("Low.level", "X (cm)", {"offset": -10_000}, [10_150], [1.5]),
        ("Pump.flow", "X", {"scale": 0.1, "unit": "L/s"}, [200], [0.02]),
        ("Pump.flow", "X [m³/hr]", {}, [36], [0.01]),
        ("Pump.running", "X", {}, [0, -1], [0, 1]),
        ("Pump.running", "X", {"bit": 1, "invert": True}, [1, 6], [1, 0]),
        ("Pump.running", "X", {"on": [2]}, [1, 2, 3], [0, 1, 0]),
    ],
)
def test_a_column_is_scaled_as_a_tag_is(tmp_path, signal, heading, keys, raw, right):
    rows = "".join(f"2024-06-03 0{k}:00,{number}\n" for k, number in enumerate(raw))
    columns = {signal: {"column": "X", **keys}}
    assert from_file(tmp_path, f"time,{heading}\n{rows}", columns=columns)[signal] == right


def test_a_level_in_percent_is_a_share_of_the_tanks_top(tmp_path):
    text = "time,Low.level (%),High.level\n2024-06-03 00:00,50,25\n"
    tanks = site_of(tmp_path, TWO_ZONES).network.tanks
    assert from_file(tmp_path, text, units={"High.level": "%"}) == {
        "Low.level": [tanks["Low"].max_level_m / 2],
        "High.level": [tanks["High"].max_level_m / 4],
    }


@pytest.mark.parametrize("codes", [(1, 2), (0, 1, 2), (0, 1, -9999), (257, 258)])
def test_a_states_codes_are_not_guessed(tmp_path, codes):
    rows = "".join(f"2024-06-03 0{k}:00,{code}\n" for k, code in enumerate(codes))
    with pytest.raises(InputError, match=r"which mean running.*on = \[1\]"):
        from_file(tmp_path, f"time,Pump.running\n{rows}")


def test_files_may_share_their_patterns_and_each_says_what_was_used(tmp_path):
    (tmp_path / "a.csv").write_text("time,L_Low,Chlorine\n2024-06-03 00:00,2,0.3\n")
    (tmp_path / "b.csv").write_text("time,S_Pump\n2024-06-03 00:00,1\n")
    columns = {"level": "L_{id}", "running": "S_{id}"}
    files = [{"file": name, "columns": columns} for name in ("a.csv", "b.csv")]
    site = site_of(tmp_path, TWO_ZONES, {"history": {"files": files}})
    assert [
        (u.file, u.used, u.left) for u in read_past_and_columns(site, MONDAY, END, None)[1]
    ] == [
        ("a.csv", {"Low.level": "L_Low"}, ("Chlorine",)),
        ("b.csv", {"Pump.running": "S_Pump"}, ()),
    ]


def test_influxdb_is_read_first_and_the_journal_has_the_rest(tmp_path):
    with Influxd(tmp_path) as server:
        server.query("CREATE DATABASE plant")
        first_s = round(MONDAY.timestamp())
        server.write([f"low value={cm} {first_s + k * 86_400}" for k, cm in enumerate([200, 250])])
        site = site_of(
            tmp_path,
            TWO_ZONES,
            {
                "influx": {"url": server.url, "database": "plant", "version": 1},
                "tags": {"Low": {"level": {"measurement": "low", "unit": "cm"}}},
            },
            without=["tags"],
        )
        with Journal(journal_path(site)) as journal:
            journal.add_readings(Snapshot(MONDAY, {"Low.level": 1.0, "High.level": 3.0}))
        assert values(read_past(site, MONDAY, END, None)) == {
            "Low.level": [2, 2.5],
            "High.level": [3],
        }
        assert values(read_past(site, MONDAY, END, "servers")) == {"Low.level": [2, 2.5]}
    assert values(read_past(site, MONDAY, END, "journal")) == {"Low.level": [1], "High.level": [3]}


def test_opc_ua_history_is_read_without_a_write(tmp_path):
    recorded = {"Low.level": 2.0, "High.level": 3.0, "Pump.running": True, "Booster.running": False}
    with AsyncuaServer() as server:
        for signal, value in recorded.items():
            node = server.add(signal, value, "Boolean" if isinstance(value, bool) else "Double")
            stored = ua.DataValue(ua.Variant(value), SourceTimestamp=MONDAY + timedelta(hours=30))
            server.historise(node, [stored])
        plc = {"url": server.url, "node_template": "nsu=urn:plant;s={signal}", "history": True}
        site = site_of(
            tmp_path,
            TWO_ZONES,
            {"opcua": {"plc": plc}, "live": {"mode": "control"}},
            without=["tags", "live"],
        )
        found = values(read_past(site, MONDAY, END, None))
        assert not server.writes
    assert found == {signal: [value] for signal, value in recorded.items()}


def test_a_site_without_history_is_told_where_it_can_come_from(tmp_path):
    site = site_of(tmp_path, TWO_ZONES)
    with pytest.raises(InputError, match="names no history; give --history FILE"):
        read_past(site, MONDAY, END, None)
    assert not journal_path(site).exists()


def test_days_that_the_history_or_the_prices_lack_are_refused(tmp_path, recording):
    def spans(site, day):
        return spans_of(site, read_past(site, MONDAY, END, None), day, day, QUICK)

    with pytest.raises(InputError, match="what was found runs from 2024-06-03 00:00 to 2024-06-06"):
        spans(recorded_site(tmp_path, recording), FIRST + timedelta(days=9))
    with pytest.raises(InputError, match=r"holds nothing for High\.level"):
        spans(recorded_site(tmp_path, recording.drop(columns="High.level (m)")), FIRST)
    with pytest.raises(InputError, match=r"tariffs\.grid: no price .* run from 2024-06-06"):
        spans(recorded_site(tmp_path, recording, dear_days()[72:]), FIRST)
