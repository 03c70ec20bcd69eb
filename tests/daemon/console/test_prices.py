from datetime import timedelta

from daemon.console.views.now import now_view
from daemon.console.views.terminal import now_text
from daemon.console.views.words import Words
from tests.daemon.console.conftest import log_in
from tests.daemon.console.town import START, running
from tests.towns.village import VILLAGE

SITE = """
timezone = "Europe/Berlin"
planner.horizon_hours = 24
tariffs.grid.prices.file = "<spot>.csv"
"""


def day_of(days, factor):
    day = START.date() + timedelta(days=days)
    return "time,EUR/MWh\n" + "".join(f"{day} {h:02}:00,{factor * (90 + h)}\n" for h in range(24))


def test_the_console_shows_source_and_reach_and_accepts_what_was_held(stack, tmp_path, console_of):
    (file := tmp_path / "<spot>.csv").write_text(day_of(0, 1))
    town = stack.enter_context(
        running(tmp_path, SITE, example=VILLAGE, evaluations=200, tracker=None)
    )
    client = log_in(console_of(town))

    def look():
        town.call(town.rig.loop.prices.look, town.rig.clock.now())
        town.run(1)
        return client.get("/api/v1/now").json()

    file.write_text(day_of(1, 100))
    now = look()
    [prices], [alarm] = now["prices"], now["alarms"]
    assert (prices["sources"], prices["known_until"]) == (["<spot>.csv"], "2026-06-09T22:00:00Z")
    assert "held back: 9 to 11.3 a kWh, from Wed 10 Jun 00:00" in alarm["message"]
    assert "Known until Wed 10 Jun 00:00. From &lt;spot&gt;.csv" in client.get("/").text
    words = Words(town.site)
    assert f"grid: {prices['text']}" in now_text(now_view(town.interface, words, None), words)

    accepting = {"tariff": "grid", "key": prices["held"]["key"]}
    assert [client.post("/api/v1/prices/accept", json=accepting).status_code for _ in "12"] == [
        204,
        409,
    ]
    now = look()
    assert now["prices"][0]["known_until"] == "2026-06-10T22:00:00Z"
    assert now["alarms"][0]["cleared_at"]
    assert client.get("/api/v1/plans/latest").json()["causes"] == [
        "New prices for grid, from 00:00"
    ]
