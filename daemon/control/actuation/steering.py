"""Taking assets over, switching them and moving their setpoints, on PLCs that we hold."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from adapters.signals import split
from daemon.control.actuation.audited_writer import AuditedWriter, Write
from daemon.control.actuation.awaiting import Intent
from daemon.control.actuation.following import trouble_with
from daemon.control.actuation.leases import Leases
from daemon.control.guard.situation import AssetState, Command, Trouble
from daemon.site.derived.limits import Asset

_DEADBAND = 1e-6  # of a setting's range
_WRITTEN = ("claim", "command", "setpoint")


class Steering:
    def __init__(
        self,
        audited_writer: AuditedWriter,
        leases: Leases,
        assets: Mapping[str, Asset],
        follow_s: float,
    ) -> None:
        self.asked_for: set[str] = set()
        """Since we last found their PLC without us as its owner."""
        self._audited_writer, self._leases, self._assets = audited_writer, leases, assets
        self._follow_s = follow_s
        self._in_force: dict[str, float] = {}  # the last setpoints delivered, by asset
        self._signed: set[str] = set()  # those whose takeover has had its order

    def as_told(self, name: str, state: AssetState) -> AssetState:
        """With what we have written, which a read may not show yet.

        From a PLC's rounding of the setpoint, a slow ramp would never move. Behind the fence, one
        that anyone else wrote has had no effect.
        """
        claimed = state.claimed and not self._awaits(name, "claim")
        awaited = self._audited_writer.awaited(f"{name}.command")
        command = bool(awaited) if claimed and awaited is not None else state.command
        sent = self._in_force.get(name, state.setpoint)
        is_sent = claimed or abs(sent - state.setpoint) <= self._assets[name].tolerance
        setpoint = sent if is_sent else state.setpoint
        return replace(state, claimed=claimed, command=command, setpoint=setpoint)

    def switch(self, name: str, old: bool, new: bool, reason: str) -> Intent:
        return Intent(old, new, reason, wire=self._leases.order(name, new))

    async def steer(
        self,
        commands: Mapping[str, Command],
        states: Mapping[str, AssetState],
        write: Write,
    ) -> dict[str, Trouble | None]:
        """What ails each asset. One whose takeover is on its way is left out.

        A batch is not atomic, so what a switch relies on is written first.
        """
        told = {name: self.as_told(name, states[name]) for name in commands}
        aims = {
            n: told[n].setpoint if c.setpoint is None else c.setpoint for n, c in commands.items()
        }
        self._signed = {n for n in self._signed if n in commands and not told[n].claimed}
        first: dict[str, Intent] = {}
        second: dict[str, Intent] = {}
        for name, command in commands.items():
            if not self._awaits(name, "claim"):
                before, after = self._intents(name, command, aims[name], told[name], states[name])
                first, second = first | before, second | after
        await write(first)
        unready = {n for n in commands if not self._is_ready(n, commands[n], told[n], first)}
        unready |= self._assets.keys() - commands.keys()
        while more := {n for n, each in commands.items() if each.along_with & unready} - unready:
            unready |= more
        await write({s: each for s, each in second.items() if split(s)[0] not in unready})
        lost = set(filter(self._is_lost, commands))
        self._in_force |= {name: aims[name] for name in commands.keys() - unready - lost}
        self._signed = (self._signed | {n for n in commands if f"{n}.command" in first}) - lost
        return {
            name: trouble
            for name in commands
            if (trouble := self._trouble(name, told[name], states[name])) or told[name].claimed
        }

    def _intents(
        self, name: str, command: Command, aim: float, told: AssetState, read: AssetState
    ) -> tuple[dict[str, Intent], dict[str, Intent]]:
        asset, first, second = self._assets[name], {}, {}
        reason = (command.note or "plan") if told.claimed else "takeover"
        if not told.claimed:
            second[f"{name}.claim"] = Intent(0, 1, reason)
            self.asked_for.add(name)
        is_moving = abs(aim - told.setpoint) > _DEADBAND * asset.span
        is_off = abs(aim - read.setpoint) > asset.tolerance and not self._awaits(name, "setpoint")
        if is_moving or is_off:
            first[f"{name}.setpoint"] = Intent(told.setpoint, aim, reason, asset.tolerance)
        # Behind the fence, a claim and a setpoint count only with an order of the owner's.
        is_unsigned = (is_moving or is_off) if told.claimed else name not in self._signed
        if command.on != told.command or is_unsigned or self._is_lost(name):
            batch = second if told.claimed else first
            batch[f"{name}.command"] = self.switch(name, told.command, command.on, reason)
        return first, second

    def _is_ready(
        self, name: str, command: Command, told: AssetState, first: Mapping[str, Intent]
    ) -> bool:
        """A takeover and a start wait for a read. A ramp that did would crawl behind a cache."""
        setpoint = f"{name}.setpoint"
        if not told.claimed or (command.on and not told.command):
            relied_on = ("setpoint",) if told.claimed else ("setpoint", "command")
            return all(
                self._audited_writer.is_delivered(f"{name}.{quantity}")
                and not self._awaits(name, quantity)
                for quantity in relied_on
            )
        return (
            not command.on or setpoint not in first or self._audited_writer.is_delivered(setpoint)
        )

    def _trouble(self, name: str, told: AssetState, read: AssetState) -> Trouble | None:
        for signal in (f"{name}.{quantity}" for quantity in _WRITTEN):
            if cause := self._audited_writer.failures.get(signal):
                return Trouble(f"writing {signal} failed: {cause}")
        if not told.claimed and any(self._awaits(name, quantity) for quantity in _WRITTEN):
            return None
        # Feedback is held against the command of the same read, which is as old.
        setpoint = read.setpoint if self._awaits(name, "setpoint") else told.setpoint
        seen = replace(told, command=read.command, setpoint=setpoint)
        return trouble_with(self._assets[name], seen, self._follow_s)

    def _is_lost(self, name: str) -> bool:
        """Whether its last command failed, with no other on the way."""
        return f"{name}.command" in self._audited_writer.failures and not self._awaits(
            name, "command"
        )

    def _awaits(self, name: str, quantity: str) -> bool:
        return self._audited_writer.awaited(f"{name}.{quantity}") is not None
