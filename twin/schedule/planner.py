"""Search for the cheapest schedule on all cores.

Each core's search has a process of its own, because EPANET holds the GIL.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from multiprocessing.connection import Connection
from typing import Self

import numpy as np

from twin.child_process import Worker, WorkerError, ready
from twin.errors import PlannerError
from twin.formulation.evaluate import Outcome, own_rules, with_baseline
from twin.formulation.problem import Problem
from twin.hydraulics.network import Network
from twin.optimisers.budget import Budget
from twin.schedule.encoding.genes import Genes
from twin.schedule.plan import OnProgress, Plan, Progress
from twin.schedule.search.grid_refinement import on_finer_grid, stage_budgets
from twin.schedule.search.worker import SearchResult, SearchWorker, Task, warm_up

_FEWEST_EVALUATIONS = 100  # for each asset


def available_cores() -> int:
    """Count the cores that this process's affinity and its container's CPU quota allow."""
    from joblib import cpu_count  # slow to import

    return int(cpu_count())


class Planner:
    """Searches for schedules in worker processes, which it keeps from one plan to the next.

    With `workers=0` it searches in the calling process. The same problem, seed, evaluations and
    number of workers give the same plan.
    """

    def __init__(self, workers: int | None = None) -> None:
        self._size = available_cores() if workers is None else workers
        self._search_worker = SearchWorker()
        self._workers: list[Worker] = []
        self._prepared: int | None = None

    def prepare(self, network: Network) -> None:
        """Compile the search, start the workers and open the network in each of them.

        `plan` does this if it has not been done, before its budget begins.
        """
        if self._prepared == network.identity:
            return
        # Compiling here fills the cache once for all workers.
        warm_up()
        if not self._size:
            self._search_worker.prepare(network)
        with self._running_workers() as workers:
            for worker in workers:
                worker.send(network)
            for worker in workers:
                worker.receive()
        self._prepared = network.identity

    def plan(
        self, problem: Problem, budget: Budget, seed: int = 0, on_progress: OnProgress | None = None
    ) -> Plan:
        """Return the best plan found within the budget. It is infeasible if no other was found."""
        if not problem.assets:
            return Plan(own_rules(problem), 0.0, 1, 1, ())
        self.prepare(problem.network)
        problem = with_baseline(problem)
        results = _Results(on_progress)
        count, root, found, until_s = max(1, self._size), np.random.SeedSequence(seed), None, 0.0
        for stage, part in enumerate(
            stage_budgets(problem, budget, lambda: results.end_stage().feasible)
        ):
            until_s += part.seconds or 0
            started = time.monotonic()
            left_s = part.seconds and max(1e-3, results.started + until_s - started)
            share = Budget(left_s, part.evaluations and max(1, part.evaluations // count))
            staged = on_finer_grid(problem, stage, found or problem.previous)
            tasks = [Task(staged, share, each, started, found) for each in root.spawn(count)]
            if self._size:
                self._search_in_workers(tasks, results)
            else:
                results.note(
                    0, self._search_worker.search(tasks[0], partial(results.note, 0), list)
                )
            found = results.end_stage().schedule
        return results.plan(problem)

    def _search_in_workers(self, tasks: list[Task], results: _Results) -> None:
        with self._running_workers() as workers:
            for worker, task in zip(workers, tasks, strict=True):
                worker.send(task)
            busy = list(workers)
            while busy:
                for worker in ready(busy):
                    result: SearchResult = worker.receive()
                    if result.outcome is not None:
                        busy.remove(worker)
                    # When news arrives depends on timing, so repeatable searches get none.
                    if results.note(workers.index(worker), result) and tasks[0].budget.seconds:
                        for other in busy:
                            if other is not worker:
                                other.send(result.genes)

    @contextmanager
    def _running_workers(self) -> Iterator[list[Worker]]:
        """After any failure all workers are ended, and the next plan starts new ones."""
        try:
            while len(self._workers) < self._size:
                self._workers.append(Worker("a search worker", _serve))
            yield self._workers
        except BaseException as error:
            self.close()
            if isinstance(error, WorkerError):
                raise PlannerError(str(error)) from error
            raise

    def close(self) -> None:
        """End the workers. A later plan starts new ones."""
        for worker in self._workers:
            worker.close()
        self._workers, self._prepared = [], None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _serve(pipe: Connection) -> None:
    """Open each network and search each task that arrives. Genes are another worker's best."""
    warm_up()
    search_worker = SearchWorker()

    def arrivals() -> list[Genes]:
        arrived = []
        while pipe.poll():
            arrived.append(pipe.recv())
        return arrived[-1:]

    while True:
        message = pipe.recv()
        if isinstance(message, Network):
            search_worker.prepare(message)
            pipe.send(None)
        elif isinstance(message, Task):
            pipe.send(search_worker.search(message, pipe.send, arrivals))


class _Results:
    """Collects the workers' results, and keeps the history of the best one."""

    def __init__(self, on_progress: OnProgress | None) -> None:
        self.started, self._on_progress = time.monotonic(), on_progress
        self._latest: dict[int, SearchResult] = {}  # by worker, in this stage
        self._ended: list[SearchResult] = []
        self._history: list[Progress] = []

    @property
    def _all(self) -> list[SearchResult]:
        return [*self._ended, *(self._latest[worker] for worker in sorted(self._latest))]

    def note(self, worker: int, result: SearchResult) -> bool:
        """Record a worker's latest result, and return whether it is the best so far."""
        is_best = all(result.rank < other.rank for other in self._all)
        self._latest[worker] = result
        if is_best:
            seconds, evaluations = time.monotonic() - self.started, self._evaluations
            self._history.append(Progress(seconds, evaluations, result.cost, not result.rank[0]))
            if self._on_progress:
                self._on_progress(self._history[-1])
        return is_best

    @property
    def _evaluations(self) -> int:
        return sum(result.evaluations for result in self._all)

    def end_stage(self) -> Outcome:
        """Close the current stage, and return the best outcome of all stages."""
        self._ended, self._latest = self._all, {}
        outcome = min(self._ended, key=lambda result: result.rank).outcome
        assert outcome is not None
        return outcome

    def plan(self, problem: Problem) -> Plan:
        """Return the best outcome as a plan of `problem`, with the effort that it took."""
        outcome = replace(self.end_stage(), problem=problem)
        seconds, runs = time.monotonic() - self.started, sum(each.runs for each in self._ended)
        is_hurried = self._evaluations < _FEWEST_EVALUATIONS * len(problem.assets)
        history = tuple(self._history)
        return Plan(outcome, seconds, self._evaluations, runs, history, was_hurried=is_hurried)
