"""The demo town and its daemon on a stepped clock, driven from ordinary code."""

from contextlib import contextmanager
from datetime import datetime

from anyio.from_thread import start_blocking_portal

from daemon.console.users import User, write_users
from daemon.site.derived.paths import users_path
from tests.towns.build import rig_of
from tests.towns.examples import DEMO

START = datetime.fromisoformat("2026-06-09T13:00+02:00")
PASSWORD = "a long password"
USERS = {"olga": User.of("operator", PASSWORD), "vic": User.of("viewer", PASSWORD)}


class Town:
    def __init__(self, rig, portal):
        self.rig, self.call = rig, portal.call
        self.site, self.interface, self.stations = rig.site, rig.interface, rig.plc.stations

    def run(self, minutes):
        self.call(self.rig.run, minutes / 60)

    def restart_daemon(self):
        self.call(self.rig.kill)
        self.call(self.rig.start)

    def claimed(self):
        """What the PLC says that the daemon controls."""
        return {name for name, station in self.stations.items() if station.claim}


@contextmanager
def running(folder, *changes, example=DEMO, **options):
    """Its event loop has a thread of its own, because Playwright's takes the main one."""
    usual = {"seed": 1, "evaluations": 5000, "tracker": "site", "journal": folder / "site.sqlite"}
    rig = rig_of(folder, example, *changes, start=START, **usual | options)
    write_users(users_path(rig.site), USERS)
    with start_blocking_portal() as portal, portal.wrap_async_context_manager(rig):
        town = Town(rig, portal)
        town.run(4)
        yield town
