"""Searches in processes of their own, since EPANET holds the GIL."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection, wait

import numpy as np

from twin.hydraulics.network import Network
from twin.hydraulics.simulator import Simulator
from twin.hydraulics.steady import SteadySolver
from twin.schedule.effort import Effort
from twin.schedule.evolution.genes import Genes
from twin.schedule.merit import Candidate
from twin.schedule.plan import Budget
from twin.schedule.problem import Problem
from twin.schedule.search import Search
from twin.schedule.verify import Outcome
from twin.schedule.warm_up import warm_up


@dataclass(frozen=True)
class Task:
    problem: Problem
    budget: Budget
    seed: np.random.SeedSequence
    started: float  # on the monotonic clock, which processes share


@dataclass(frozen=True)
class Finding:
    """A worker's best so far. Its last also carries the outcome."""

    genes: Genes
    rank: tuple[bool, float]
    cost: float
    evaluations: int
    runs: int
    outcome: Outcome | None = None


class Bench:
    """Keeps a network open in EPANET from one search to the next."""

    def __init__(self) -> None:
        self._open: tuple[int, Simulator, SteadySolver] | None = None

    def prepare(self, network: Network) -> tuple[Simulator, SteadySolver]:
        if self._open is None or self._open[0] != network.identity:
            self._open = network.identity, Simulator(network), SteadySolver(network)
        return self._open[1:]

    def search(
        self, task: Task, report: Callable[[Finding], object], arrivals: Callable[[], list[Genes]]
    ) -> Finding:
        effort = Effort(task.problem, task.budget, task.started)

        def finding(best: Candidate) -> Finding:
            return Finding(
                best.genes, best.rank, best.outcome.cost, effort.evaluations, effort.runs
            )

        simulator, solver = self.prepare(task.problem.network)
        search = Search(
            task.problem, simulator, solver, effort, task.seed, lambda c: report(finding(c))
        )
        best = search.run(arrivals)
        return replace(finding(best), outcome=best.outcome)


def serve(pipe: Connection) -> None:
    """A worker's life. A network is opened and a task is searched; genes are another's best."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    threading.Thread(target=_end_with_parent, daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(5)  # dispatch comes first
    warm_up()
    bench = Bench()

    def arrivals() -> list[Genes]:
        arrived = []
        while pipe.poll():
            arrived.append(pipe.recv())
        return arrived[-1:]

    try:
        while True:
            message = pipe.recv()
            try:
                if isinstance(message, Network):
                    bench.prepare(message)
                    pipe.send(None)
                elif isinstance(message, Task):
                    pipe.send(bench.search(message, pipe.send, arrivals))
            except Exception as error:
                pipe.send(error)
    except (EOFError, OSError):
        return


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        wait([parent.sentinel])
        os._exit(1)
