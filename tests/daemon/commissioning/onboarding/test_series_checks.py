import json

from daemon.cli import main
from tests.towns.build import site_file
from tests.towns.two_zones import TWO_ZONES

SITE = """timezone = "Europe/Berlin"
currency = "EUR"
tariffs.grid.prices.file = "prices.csv"
history.files = [{ file = "scada.csv", columns = { level = "L_{id}" } }]
"""


def checked(folder, capsys, history, *flags):
    quarters = (f"2025-10-01,{k + 1},{k}\n" for k in range(96))
    hours = (f"2025-09-30,{k + 1},{50 + k}\n" for k in range(24))
    (folder / "prices.csv").write_text("".join(["Date,Period,EUR/MWh\n", *hours, *quarters]))
    (folder / "scada.csv").write_text(history)
    assert main(["check", str(site_file(folder, TWO_ZONES.network, SITE)), *flags]) == 0
    return capsys.readouterr().out


def test_check_shows_how_it_read_each_series(tmp_path, capsys):
    history = "Time (UTC),L_Low,Note\n2026-01-05 00:00,6 ft,a\n2026-01-05 00:10,7 ft,a\n"
    text = " ".join(checked(tmp_path, capsys, history).split())
    assert "prices.csv: times in Europe/Berlin, from 'Date', 'Period'" in text
    assert "EUR per MWh 1 h, 15 min 2025-09-30 00:00 50 2025-10-01 23:45 95 120" in text
    assert "L_Low as Low.level ft 10 min 2026-01-05 01:00 6 2026-01-05 01:10 7 2" in text
    assert "Low.level m, assumed 10 min" in " ".join(
        checked(tmp_path, capsys, history.replace(" ft", "")).split()
    )
    _, scada = json.loads(checked(tmp_path, capsys, history, "--json"))["series"]
    assert (scada["zone"], scada["unused"], scada["series"][0]["rows"]) == ("UTC", ["Note"], 2)


def test_check_names_all_that_a_history_lacks(tmp_path, capsys):
    history = "Time (CST),L_Low (hands),Pump.flow,Pump.power\n01/02/2026 00:00,2,30,11\n"
    findings = json.loads(checked(tmp_path, capsys, history, "--json"))["findings"]
    [message] = [each["message"] for each in findings if each["code"] == "history-file"]
    keys = ["set day_first", "set timezone", "{level =", "{flow =", "{power ="]
    assert [key for key in keys if key not in message] == []
