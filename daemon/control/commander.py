"""The daemon's side of the PLC contract: one writer, heartbeat, claims and commands."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from dataclasses import dataclass

from adapters.plc.signals import LARGEST_COUNT, NO_OWNER, split
from daemon.control.following import Follower, Trouble, trouble_with
from daemon.control.guard import AssetState, Command, Verdict
from daemon.control.limits import Asset
from daemon.control.records import Alarm, Snapshot
from daemon.control.writing import Intent, Scribe
from daemon.site.live import Live

_READ_BACK_TOLERANCE = 0.005  # of a setting's range
_DEADBAND = 1e-5


@dataclass(frozen=True)
class Outcome:
    controlled: frozenset[str]
    obstacles: Mapping[str, str]
    """Why assets that the guard passed are not under our command."""
    alarms: tuple[Alarm, ...] = ()


class Commander:
    def __init__(self, scribe: Scribe, assets: Mapping[str, Asset], live: Live) -> None:
        self._scribe = scribe
        self.follower = Follower(live.follow_s, live.retry_min * 60)
        self._assets = assets
        self._live = live
        self._plcs = sorted({live.plc_of(name) for name in assets})
        self._token = 1 + secrets.randbelow(LARGEST_COUNT)
        self._settled: dict[str, float] = {}  # the last values confirmed, by signal

    async def carry_out(
        self,
        verdict: Verdict,
        snapshot: Snapshot,
        states: Mapping[str, AssetState],
        plan_id: int | None,
        now_s: float,
    ) -> Outcome:
        values, plc_of = snapshot.measured, self._live.plc_of
        ours = {plc for plc in self._plcs if values.get(f"{plc}.owner") == self._token}
        releases = {
            f"{name}.claim": Intent(values.get(f"{name}.claim"), 0, reason)
            for name, reason in verdict.released.items()
            if plc_of(name) in ours and values.get(f"{name}.claim") != 0
        }
        unreleased = await self._scribe.write(releases, plan_id)
        # The heartbeat is the one way of handing back that cannot fail.
        must_lapse = {plc_of(split(signal)[0]) for signal in unreleased}
        needed = {plc_of(name) for name in verdict.commands} - must_lapse
        failed = await self._scribe.write(self._leases(values, needed), plan_id)
        obstacles = {
            plc: self._obstacle(plc, values, failed, plc in must_lapse) for plc in self._plcs
        }
        commands = {n: c for n, c in verdict.commands.items() if not obstacles[plc_of(n)]}
        troubles = await self._command(commands, states, plan_id)
        for name in self._assets:
            self.follower.note(name, troubles.get(name), now_s)
        return Outcome(
            frozenset(name for name in commands if states[name].claimed),
            {n: obstacles[plc_of(n)] or "taking over" for n in verdict.commands},
            tuple(
                Alarm(f"plc:{plc}", f"Cannot command {plc}: {obstacle}", "critical")
                for plc, obstacle in obstacles.items()
                if plc in needed | must_lapse and obstacle not in ("", "taking over")
            ),
        )

    def _leases(self, values: Mapping[str, float], needed: set[str]) -> dict[str, Intent]:
        intents = {}
        for plc in self._plcs:
            owner, beat = values.get(f"{plc}.owner"), values.get(f"{plc}.heartbeat")
            if owner == self._token and plc not in needed:
                intents[f"{plc}.owner"] = Intent(owner, NO_OWNER, "nothing left to command")
            elif owner == NO_OWNER and plc in needed:
                intents[f"{plc}.owner"] = Intent(owner, self._token, "asks to be the one writer")
            elif owner == self._token and beat is not None:
                intents[f"{plc}.heartbeat"] = Intent(beat, (beat + 1) % (LARGEST_COUNT + 1), "")
        return intents

    def _obstacle(
        self, plc: str, values: Mapping[str, float], failed: Mapping[str, str], must_lapse: bool
    ) -> str:
        owner = values.get(f"{plc}.owner")
        if owner is None or f"{plc}.heartbeat" not in values:
            return "its owner or heartbeat cannot be read"
        if owner not in (NO_OWNER, self._token):
            return "another daemon holds it"
        if must_lapse:
            return "an asset could not be handed back, so the heartbeat has stopped"
        for signal in (f"{plc}.owner", f"{plc}.heartbeat"):
            if signal in failed:
                return f"writing {signal} failed: {failed[signal]}"
        # Two daemons that ask at once both learn who won when they next read.
        return "taking over" if owner == NO_OWNER else ""

    async def _command(
        self, commands: Mapping[str, Command], states: Mapping[str, AssetState], plan_id: int | None
    ) -> dict[str, Trouble | None]:
        """A batch is not atomic, so what a switch relies on is written and confirmed first."""
        first, second = {}, {}
        for name, command in commands.items():
            state, reason = states[name], command.note or "plan"
            if not state.claimed:
                second[f"{name}.claim"], reason = Intent(0, 1, "takeover"), "takeover"
            if command.on != state.command:
                batch = second if state.claimed else first
                batch[f"{name}.command"] = Intent(state.command, command.on, reason)
            if command.setpoint is not None and self._is_new(name, command.setpoint, state):
                tolerance = _READ_BACK_TOLERANCE * self._assets[name].span
                intent = Intent(state.setpoint, command.setpoint, reason, tolerance)
                first[f"{name}.setpoint"] = intent
        failed = await self._scribe.write(first, plan_id)
        unready = {split(signal)[0] for signal in failed}
        ready = {signal: each for signal, each in second.items() if split(signal)[0] not in unready}
        failed |= await self._scribe.write(ready, plan_id)
        self._settled |= {s: i.new for s, i in first.items() if s not in failed}
        follow_s = self._live.follow_s
        troubles = {n: trouble_with(self._assets[n], states[n], follow_s) for n in commands}
        for signal, cause in failed.items():
            troubles[split(signal)[0]] = Trouble(f"writing {signal} failed: {cause}")
        return troubles

    def _is_new(self, name: str, setpoint: float, state: AssetState) -> bool:
        """A PLC that rounds a setpoint is not sent the same one again at every tick."""
        off = abs(setpoint - state.setpoint) / self._assets[name].span
        was_sent = self._settled.get(f"{name}.setpoint") == setpoint
        return off > (_READ_BACK_TOLERANCE if was_sent else _DEADBAND)
