"""Find the best fixed levels for a demo's site, as a fair comparison for the daemon."""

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
    """Search for fixed levels and write them to `model`. Return why not, or "" if it worked."""
    budget = Budget(evaluations=evaluations)
    answer = rules_offline(site, model, start=day, budget=budget, even_if_dearer=True)
    return "" if answer.written else f"on the twin, in {answer.fixed_levels.breaches[0]}"


def on_network(site: Site, model: Path) -> Site:
    """Return the same site on another network file."""
    other = site.model_copy(update={"network_file": model})
    vars(other).pop("network", None)
    return other


@contextmanager
def searching(site: Site, day: date, evaluations: int) -> Iterator[Callable[[], Site]]:
    """Search in another process. Yields a function that waits for the site under those levels.

    That function raises PlannerError if no levels were found.
    """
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
