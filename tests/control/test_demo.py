import json
import subprocess
import sys


def test_a_day_over_opc_ua_saves_money_and_breaks_no_limit(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "daemon", "demo", "--json"],
        capture_output=True,
        text=True,
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    day = json.loads(done.stdout)
    assert day["hours"] == 24
    assert day["hydrohelm"]["breaches"] == day["local_control"]["breaches"] == []
    assert day["saving_percent"] > 5
    assert "Console: http://127.0.0.1:" in done.stderr
    assert "ALARM" not in done.stderr
    assert not list(tmp_path.iterdir())
