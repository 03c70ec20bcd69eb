"""Save a sweep as a playbook, so that settings are ready before a shortage comes."""

from __future__ import annotations

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from daemon.problems.rationing.answer import trouble_text, valve_document
from daemon.site.sections.assets import si_per_setting_unit
from twin.decoding import read_text
from twin.errors import InputError
from twin.rationing.sweep import Sweep

VERSION = 1
LIMIT_MB = 16


class _Stored(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class _Versioned(_Stored):
    version: int


class ValveSetting(_Stored):
    """One valve's setting, and the flow coefficient that it amounts to."""

    kind: str
    setting: float  # in the site file's units
    kv_m3h: float | None


class PlaybookStep(_Stored):
    """The valve settings for one inlet pressure, and the supply that they give."""

    inlet_pressure_m: float
    head_m: float
    valves: dict[str, ValveSetting]
    total_share: float
    unserved: list[str]


class Playbook(_Versioned):
    """The valve settings to use at each inlet pressure of one source."""

    kind: Literal["playbook"]
    source: str
    steps: list[PlaybookStep] = Field(min_length=1)

    @classmethod
    def of(cls, sweep: Sweep) -> Playbook:
        """Make a playbook from the points of a sweep that EPANET could balance."""
        steps = [
            PlaybookStep(
                inlet_pressure_m=pressure_m,
                head_m=sweep.ground_m + pressure_m,
                valves={
                    n: ValveSetting(**valve_document(v)) for n, v in answer.after.valves.items()
                },
                total_share=answer.after.total_share,
                unserved=answer.after.unserved,
            )
            for pressure_m, answer in sweep.points.items()
            if answer.after.balanced
        ]
        if not steps:
            first = next(iter(sweep.points.values()))
            name = first.after.problem.network.name
            raise InputError(f"{name}: gives no playbook. {trouble_text(first)}")
        return cls(version=VERSION, kind="playbook", source=sweep.source, steps=steps)

    def settings_at(self, head_m: float) -> dict[str, float]:
        """Give the settings, in SI units, of the highest step at or below `head_m`.

        If every step is above it, the lowest step is used.
        """
        step = min(self.steps, key=lambda each: (each.head_m > head_m, abs(each.head_m - head_m)))
        return {n: each.setting * si_per_setting_unit(each.kind) for n, each in step.valves.items()}


def read_playbook(path: Path) -> Playbook:
    """Read a playbook file, and refuse one that is malformed or from a later release."""
    text = read_text(path, LIMIT_MB)
    try:
        if (version := _Versioned.model_validate_json(text).version) > VERSION:
            raise InputError(f"{path}: has format version {version}; upgrade Hydrohelm to read it")
        return Playbook.model_validate_json(text)
    except ValidationError as refusal:
        first = refusal.errors()[0]
        place = ".".join(map(str, first["loc"])) or "the file"
        raise InputError(f"{path}: is not a playbook: {place}: {first['msg']}") from refusal
