"""The PLC's side of the contract. docs/plc-contract.md has the same in Structured Text."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from adapters.plc.plant import Plant
from adapters.plc.record import Switch, Write
from adapters.plc.sensors import Sensors
from adapters.plc.signals import LARGEST_COUNT, NO_OWNER, split
from adapters.ports import Reading
from twin.hydraulics.network import LinkState

SCAN_S = 60  # the longest that the plant runs between two looks at watchdog and interlocks
_INTERLOCK = 0.02  # of a tank's height, from its floor or its top


@dataclass
class Station:
    """One pump or valve, as the PLC sees it."""

    id: str
    plc: str = "plc"
    has_setting: bool = False
    fixed_speed: float | None = None
    min_rest_s: float = 0.0
    """Local control restarts it no sooner. Nothing here holds the daemon to any limit."""
    low_interlocks: tuple[str, ...] = ()
    high_interlocks: tuple[str, ...] = ()
    """The tanks that take it back to local control when nearly empty, or nearly full."""

    remote: bool = True
    available: bool = True
    stuck: bool = False
    """A fault: it stays as it is, whoever commands it."""
    claim: bool = False
    command: bool = False
    setpoint: float = 0.0
    running: bool = False
    starts: int = 0
    since: datetime | None = None


@dataclass
class Watchdog:
    owner: int = NO_OWNER
    heartbeat: int = 0
    fed_at: datetime | None = None


class Plc:
    def __init__(
        self,
        plant: Plant,
        stations: Iterable[Station],
        watchdog_s: float,
        sensors: Sensors | None = None,
        units: Mapping[str, Iterable[str]] | None = None,
    ) -> None:
        self.plant = plant
        self.stations = {station.id: station for station in stations}
        self.watchdogs = {station.plc: Watchdog() for station in self.stations.values()}
        self.sensors = sensors or Sensors()
        self.refuses: Callable[[str], bool] = lambda _: False
        """A fault: which signals cannot be written."""
        self.on_write: Callable[[str], object] = lambda _: None
        self._units = units or {}
        self._watchdog = timedelta(seconds=watchdog_s)
        for station in self.stations.values():
            state = plant.state(station.id)
            plant.set_state(station.id, state)
            station.running = state.open
        self._scan()

    def advance(self, seconds: float) -> None:
        """Let time pass, in whole seconds."""
        left_s = round(seconds)
        while left_s > 0:
            self._scan()
            held = {name: self._held(station) for name, station in self.stations.items()}
            self.plant.advance(
                min(left_s, SCAN_S), {n: s for n, s in held.items() if s is not None}
            )
            left_s -= SCAN_S
            for station in self.stations.values():
                self._note_switch(station)
        self._scan()

    def read(self, signal: str) -> Reading:
        return self.sensors.read(signal, self.value(signal))

    def value(self, signal: str) -> float | None:
        """The true value of a signal, or None if there is no such signal."""
        name, quantity = split(signal)
        if name in self.watchdogs and quantity in ("owner", "heartbeat"):
            return float(getattr(self.watchdogs[name], quantity))
        station = self.stations.get(name)
        if station and (known := self._of_station(station, quantity)) is not None:
            return float(known)
        if name in self._units and quantity == "power":
            return sum(self.plant.measure(f"{pump}.power") or 0.0 for pump in self._units[name])
        return self.plant.measure(signal)

    def write(self, signal: str, value: float) -> bool:
        """Whether the write was taken. The scan that follows may still overwrite it."""
        name, quantity = split(signal)
        old = self.value(signal)
        if old is None or self.refuses(signal) or not math.isfinite(value):
            return False
        station = self.stations.get(name)
        was_running = bool(station and station.running)
        if quantity in ("owner", "heartbeat"):
            self._feed(self.watchdogs[name], quantity, round(value))
        elif station and quantity in ("claim", "command"):
            setattr(station, quantity, bool(value))
        elif station and quantity == "setpoint":
            station.setpoint = value
        else:
            return False
        if self.plant.record is not None:
            self.plant.record.writes.append(Write(self.plant.now, signal, old, value, was_running))
        self._scan()
        self.on_write(signal)
        return True

    def _of_station(self, station: Station, quantity: str) -> float | None:
        if quantity in ("running", "remote", "available", "claim", "command", "starts"):
            return float(getattr(station, quantity))
        if quantity == "held":
            return self._held_s(station)
        if station.has_setting and quantity in ("setting", "setpoint"):
            return self._setting(station) if quantity == "setting" else station.setpoint
        return None

    def _feed(self, watchdog: Watchdog, quantity: str, value: int) -> None:
        if quantity == "heartbeat":
            if value != watchdog.heartbeat:
                watchdog.heartbeat, watchdog.fed_at = value, self.plant.now
        elif NO_OWNER in (value, watchdog.owner):  # the first to ask keeps it
            watchdog.owner, watchdog.fed_at = value, self.plant.now

    def _scan(self) -> None:
        for watchdog in self.watchdogs.values():
            if watchdog.fed_at is None or self.plant.now - watchdog.fed_at > self._watchdog:
                watchdog.owner = NO_OWNER
        for station in self.stations.values():
            station.claim = station.claim and self._may_lend(station)
            if (state := self._held(station)) is not None:
                self.plant.set_state(station.id, state)
            self._note_switch(station)
            if not station.claim:  # so that the next takeover changes nothing
                station.command, station.setpoint = station.running, self._setting(station)

    def _may_lend(self, station: Station) -> bool:
        def fullness(name: str) -> float:
            tank = self.plant.network.tanks[name]
            return (self.plant.levels_m[name] - tank.min_level_m) / (tank.range_m or math.inf)

        return (
            self.watchdogs[station.plc].owner != NO_OWNER
            and station.remote
            and station.available
            and all(fullness(tank) > _INTERLOCK for tank in station.low_interlocks)
            and all(fullness(tank) < 1 - _INTERLOCK for tank in station.high_interlocks)
        )

    def _held(self, station: Station) -> LinkState | None:
        """The state to hold, or None to leave it to level control: the network's own rules."""
        network, present = self.plant.network, self.plant.state(station.id)
        if not station.available and station.id in network.pumps:
            return LinkState(False)
        if station.stuck or not station.available:
            return present
        if station.claim:
            setting = station.setpoint if station.has_setting else station.fixed_speed
            return LinkState(station.command, setting if station.command else None)
        if not station.running and self._held_s(station) < station.min_rest_s:
            return present
        return None if station.id in network.ruled_links else network.links[station.id].initial

    def _setting(self, station: Station) -> float:
        setting = self.plant.state(station.id).setting
        return station.setpoint if setting is None else setting

    def _held_s(self, station: Station) -> float:
        return (self.plant.now - station.since).total_seconds() if station.since else 1e6

    def _note_switch(self, station: Station) -> None:
        running = self.plant.state(station.id).open
        if running != station.running:
            station.running, station.since = running, self.plant.now
            station.starts = (station.starts + running) % (LARGEST_COUNT + 1)
            if self.plant.record is not None:
                switch = Switch(self.plant.now, station.id, running, station.claim)
                self.plant.record.switches.append(switch)
