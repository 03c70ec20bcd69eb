"""The real process on the wall clock, with node-opcua behind a read cache and a slow link."""

import signal
from contextlib import ExitStack

from daemon.control.journal.store import Journal
from daemon.control.operators import OperatorInterface
from daemon.site.loading import load_site
from tests.daemon.service.test_service import hydrohelm
from tests.rigs import record_a_pass
from tests.servers.node_opcua import NodeGateway
from tests.servers.process import wait_until
from tests.servers.relay import Relay
from tests.towns.build import site_file
from tests.towns.village import NETWORK

# A read is three dispatches old, and each dispatch takes longer than the time between two.
SITE = """
pumps = {{ Duty = {{}}, Assist = {{}} }}
tanks.Tower = {{ min_level_m = 1, max_level_m = 4.6 }}
tariffs.grid.price_per_kwh = 0.2
planner = {{ horizon_hours = 2, seconds = 0.1, workers = 1 }}
live = {{ mode = "control", dispatch_s = 0.3, watchdog_s = 60, stagger_s = 0 }}
opcua.plc = {{ url = "{url}", node_template = "nsu=urn:plant;s={{signal}}", timeout_s = 30 }}
console.enabled = false
"""


def test_the_daemon_takes_over_starts_a_pump_once_and_hands_back_with_no_alarm(tmp_path):
    with ExitStack() as stack:
        plc = stack.enter_context(NodeGateway(tmp_path))
        line = stack.enter_context(Relay(plc.port, round_trip_s=0.15))
        path, log = site_file(tmp_path, NETWORK, SITE.format(url=line.url)), tmp_path / "run.log"
        interface = OperatorInterface(
            load_site(path), stack.enter_context(Journal(path.with_suffix(".sqlite")))
        )
        record_a_pass(load_site(path), interface.journal)
        interface.give("ann", interface.forced("Duty", 1, 2))
        interface.give("ann", interface.forced("Assist", 0, 2))
        daemon = stack.enter_context(hydrohelm(log, "run", path))

        def runs_under_command():
            assert daemon.poll() is None, log.read_text()
            duty = (status := interface.status()) and status.assets["Duty"]
            return duty and duty.controlled and duty.running

        wait_until(runs_under_command)
        assert not interface.status().simulated
        outcomes = {entry.outcome for entry in interface.journal.audit(kind="write")}
        daemon.send_signal(signal.SIGTERM)
        assert daemon.wait(60) == 0
        assert [alarm.message for alarm in interface.journal.alarms()] == []
        wait_until(lambda: plc.sessions() == (2, 0))  # the first asks whether it is simulated
    assert outcomes == {"accepted, read back"}
    sent = {}
    for name, value in plc.writes():
        sent.setdefault(name, []).append(value % 10 if name.endswith(".order") else value)
    beats, (token, freed) = sent.pop("plc.heartbeat"), sent.pop("plc.owner")
    assert (beats, bool(token), freed) == (list(range(1, len(beats) + 1)), True, 0)
    assert sent == {
        "Duty.order": [0, 1],
        "Assist.order": [0],
        "Duty.claim": [True, False],
        "Assist.claim": [True, False],
    }
