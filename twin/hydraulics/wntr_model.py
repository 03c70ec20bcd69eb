"""Convert a network to a WNTR model, and back.

WNTR refuses or misreads much that EPANET accepts, so it is only ever given what EPANET saved.
"""

from __future__ import annotations

import tempfile
import warnings
from pathlib import Path
from typing import Any

from twin.errors import InputError
from twin.hydraulics.aliases import without_aliases
from twin.hydraulics.codes import METRES, Count, Option
from twin.hydraulics.inp_file import data_lines
from twin.hydraulics.network import Network
from twin.hydraulics.reading import network_from_text
from twin.hydraulics.toolkit import Project

_PSI, _LITRES_PER_SECOND = 0, 5
_UNKNOWN_TO_WNTR = ("[LEAKAGE]", "[REPORT]")
_BACKFLOW = "BACKFLOW ALLOWED"

Line = tuple[str, list[str]]  # its section and its words


def to_wntr(network: Network) -> Any:
    """Convert a network to a `wntr.network.WaterNetworkModel`.

    The model keeps any pipe leakage for `from_wntr`, but WNTR cannot simulate it.
    """
    import wntr

    _refuse_what_wntr_lacks(network)
    lines = _saved_by_epanet(network)
    with tempfile.TemporaryDirectory(prefix="hydrohelm-") as folder:
        path = Path(folder, "network.inp")
        path.write_text(_for_wntr(lines), "utf-8")
        with warnings.catch_warnings(action="ignore"):
            model = wntr.network.WaterNetworkModel(str(path))
    model.name = network.name
    model.options.time.start_clocktime = network.times.start_clock_s  # it reads 12:30 as 00:30
    model.beyond_wntr = [line for line in lines if line[0] == "[LEAKAGE]" or _is_backflow(line)]
    return model


def from_wntr(model: Any, name: str = "WNTR model") -> Network:
    """Convert a WNTR model to a network, with whatever `to_wntr` kept for it."""
    import wntr

    with tempfile.TemporaryDirectory(prefix="hydrohelm-") as folder:
        path = Path(folder, "network.inp")
        wntr.network.write_inpfile(model, str(path), units=model.options.hydraulic.inpfile_units)
        text = path.read_text("utf-8").rpartition("[END]")[0]
    pipes = set(model.pipe_name_list)
    kept = (
        f"{section}\n{' '.join(words)}\n"
        for section, words in getattr(model, "beyond_wntr", ())
        if section != "[LEAKAGE]" or words[0] in pipes
    )
    return network_from_text(text + "".join(kept), name)


def _refuse_what_wntr_lacks(network: Network) -> None:
    for valve in network.valves.values():
        if valve.kind == "PCV":
            raise InputError(f"{network.name}: WNTR has no PCV, such as {valve.id}")
    for name in (*network.node_ids, *network.links):
        if " " in name:
            raise InputError(f"{network.name}: WNTR allows no space in an id, as in {name!r}")


def _saved_by_epanet(network: Network) -> list[Line]:
    with (
        tempfile.TemporaryDirectory(prefix="hydrohelm-") as folder,
        Project(network.text) as project,
    ):
        # WNTR knows neither m3/s, nor other pressure units, nor disabled controls.
        if project.flow_units == "CMS":
            project.call("setflowunits", _LITRES_PER_SECOND)
        project.call(
            "setoption", Option.PRESSURE_UNITS, METRES if project.m_per_unit == 1 else _PSI
        )
        for kind, count in (("control", Count.CONTROLS), ("rule", Count.RULES)):
            for index in reversed(project.indexes(count)):
                if not project.call(f"get{kind}enabled", index):
                    project.call(f"delete{kind}", index)
        path = Path(folder, "network.inp")
        project.call("saveinpfile", str(path))
        saved = path.read_text("utf-8", "replace")  # it cuts titles in mid-character
    return _lines(without_aliases(saved, network.text))


def _for_wntr(lines: list[Line]) -> str:
    sections: dict[str, list[str]] = {}
    for section, words in lines:
        if section not in _UNKNOWN_TO_WNTR and not _is_backflow((section, words)):
            sections.setdefault(section, [section]).append(" ".join(words))
    return "\n".join(line for section in sections.values() for line in section)


def _lines(text: str) -> list[Line]:
    return [(section, data.split()) for _, section, data in data_lines(text)]


def _is_backflow(line: Line) -> bool:
    return line[0] == "[OPTIONS]" and " ".join(line[1]).startswith(_BACKFLOW)
