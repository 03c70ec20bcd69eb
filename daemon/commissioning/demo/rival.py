"""The daemon's fair rival: the same site under the fixed levels that its twin suggests."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from multiprocessing.connection import Connection
from pathlib import Path
from tempfile import TemporaryDirectory

from daemon.site.model import Site
from daemon.studies.fixed_levels.solve import rules_offline
from twin.child_process import Worker
from twin.errors import PlannerError
from twin.optimisers.budget import Budget


def write_fixed_levels(site: Site, day: date, evaluations: int, model: Path) -> str:
    """Empty if `model` was written, and otherwise why not."""
    answer = rules_offline(site, model, start=day, budget=Budget(evaluations=evaluations))
    return "" if answer.written else f"on the twin, in {answer.fixed_levels.breaches[0]}"


def on_network(site: Site, model: Path) -> Site:
    other = site.model_copy(update={"network_file": model})
    vars(other).pop("network", None)
    return other


@contextmanager
def searching(site: Site, day: date, evaluations: int) -> Iterator[Callable[[], Site]]:
    """Search in another process. What it gives waits for the site under those levels."""
    with TemporaryDirectory(prefix="hydrohelm-") as folder:
        model = Path(folder, "fixed.inp")
        with Worker("the search", _search, site, day, evaluations, model) as worker:

            def found() -> Site:
                try:
                    why = worker.receive()
                except Exception as error:  # the demo goes on without fixed levels
                    why = str(error) or repr(error)
                if why:
                    raise PlannerError(why)
                return on_network(site, model)

            yield found


def _search(pipe: Connection, site: Site, day: date, evaluations: int, model: Path) -> None:
    pipe.send(write_fixed_levels(site, day, evaluations, model))
