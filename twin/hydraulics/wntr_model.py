"""The network as a WNTR model, and back. WNTR reads what EPANET saved, as it misreads others'."""

from __future__ import annotations

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

from twin.hydraulics.network import Network
from twin.hydraulics.reading import network_from_text
from twin.hydraulics.toolkit import Project

_UNKNOWN_TO_WNTR = re.compile(
    r"^\[(LEAKAGE|REPORT|BACKDROP)\][^\[]*|^\s*BACKFLOW ALLOWED.*$", re.MULTILINE
)


def to_wntr(network: Network) -> Any:
    """A `wntr.network.WaterNetworkModel` of the network. It has no pipe leakage."""
    import wntr

    with tempfile.TemporaryDirectory(prefix="hydrohelm-") as folder:
        path = Path(folder, "network.inp")
        with Project(network.text) as project:
            project.call("setoption", 25, 0 if project.m_per_unit != 1 else 2)
            project.call("saveinpfile", str(path))
        path.write_text(_UNKNOWN_TO_WNTR.sub("", path.read_text("utf-8")), "utf-8")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return wntr.network.WaterNetworkModel(str(path))


def from_wntr(model: Any, name: str = "WNTR model") -> Network:
    import wntr

    with tempfile.TemporaryDirectory(prefix="hydrohelm-") as folder:
        path = Path(folder, "network.inp")
        wntr.network.write_inpfile(model, str(path), units=model.options.hydraulic.inpfile_units)
        return network_from_text(path.read_text("utf-8"), name)
