"""Hydrohelm for notebooks and scripts. See docs/python.md.

`load_site` reads a site, which most other functions take. They return what their command prints
with `--json`, and raise `InputError` for bad input.

The examples assume `import hydrohelm` in a checkout, where config/ has the example sites. Their
"scada.csv" stands for your own measurements: here, the demo town's on 4 and 5 May 2026.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from daemon.site.model import Site
    from hydrohelm._api import (
        allocate,
        calibrate,
        evaluate,
        forecast,
        load_site,
        plan,
        ration,
        read_series,
        replay,
        rules,
        wntr_model,
    )
    from twin.errors import InputError

__all__ = [
    "InputError",
    "Site",
    "allocate",
    "calibrate",
    "evaluate",
    "forecast",
    "load_site",
    "plan",
    "ration",
    "read_series",
    "replay",
    "rules",
    "wntr_model",
]


def __getattr__(name: str) -> object:
    """Import the interface on first use, so that `python -m hydrohelm` starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'hydrohelm' has no attribute {name!r}")
    return getattr(import_module("hydrohelm._api"), name)


def __dir__() -> list[str]:
    return __all__
