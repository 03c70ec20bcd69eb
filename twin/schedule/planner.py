"""Find the cheapest schedule, on all cores."""

from __future__ import annotations

import multiprocessing
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, Self, cast

import numpy as np

from twin.errors import PlannerError
from twin.formulation.evaluate import Outcome, own_rules, with_baseline
from twin.formulation.problem import Problem
from twin.hydraulics.network import Network
from twin.schedule.plan import Budget, OnProgress, Plan, Progress
from twin.schedule.search.grid_refinement import on_ladder, stage_budgets
from twin.schedule.search.worker import SearchResult, SearchWorker, Task, warm_up
from twin.schedule.workers import serve


def available_cores() -> int:
    """As many as this process's affinity and its container's CPU quota allow."""
    from joblib import cpu_count  # slow to import

    return int(cpu_count())


class Planner:
    """Keep one for many plans. With `workers=0` it searches in the calling process.

    The same problem, seed, evaluations and number of workers give the same plan.
    """

    def __init__(self, workers: int | None = None) -> None:
        self._size = available_cores() if workers is None else workers
        self._search_worker = SearchWorker()
        self._workers: list[tuple[BaseProcess, Connection]] = []
        self._prepared: int | None = None

    def prepare(self, network: Network) -> None:
        """Do the start-up now. `plan` does it otherwise, before its budget begins."""
        if self._prepared == network.identity:
            return
        # Compiling here fills the cache once for all workers.
        warm_up()
        if not self._size:
            self._search_worker.prepare(network)
        with self._talking() as pipes:
            for pipe in pipes:
                pipe.send(network)
            for pipe in pipes:
                _receive(pipe)
        self._prepared = network.identity

    def plan(
        self, problem: Problem, budget: Budget, seed: int = 0, on_progress: OnProgress | None = None
    ) -> Plan:
        if not problem.assets:
            return Plan(own_rules(problem), 0.0, 1, 1, ())
        self.prepare(problem.network)
        problem = with_baseline(problem)
        tally = _Tally(on_progress)
        count, root, found, until_s = max(1, self._size), np.random.SeedSequence(seed), None, 0.0
        for stage, part in enumerate(
            stage_budgets(problem, budget, lambda: tally.end_stage().feasible)
        ):
            until_s += part.seconds or 0
            started = time.monotonic()
            left_s = part.seconds and max(1e-3, tally.started + until_s - started)
            share = Budget(left_s, part.evaluations and max(1, part.evaluations // count))
            staged = on_ladder(problem, stage, found or problem.previous)
            tasks = [Task(staged, share, each, started, found) for each in root.spawn(count)]
            if self._size:
                self._search_in_workers(tasks, tally)
            else:
                tally.note(0, self._search_worker.search(tasks[0], partial(tally.note, 0), list))
            found = tally.end_stage().schedule
        return tally.plan(problem)

    def _search_in_workers(self, tasks: list[Task], tally: _Tally) -> None:
        with self._talking() as pipes:
            for pipe, task in zip(pipes, tasks, strict=True):
                pipe.send(task)
            busy = list(pipes)
            while busy:
                for pipe in cast(list[Connection], wait(busy)):
                    finding: SearchResult = _receive(pipe)
                    if finding.outcome is not None:
                        busy.remove(pipe)
                    # When news arrives depends on timing, so repeatable searches get none.
                    if tally.note(pipes.index(pipe), finding) and tasks[0].budget.seconds:
                        for other in busy:
                            if other is not pipe:
                                other.send(finding.genes)

    @contextmanager
    def _talking(self) -> Iterator[list[Connection]]:
        """Workers that are left in the middle of anything are ended; the next plan starts anew."""
        try:
            context = multiprocessing.get_context("spawn")
            while len(self._workers) < self._size:
                ours, theirs = context.Pipe()
                process = context.Process(target=serve, args=(theirs,), daemon=True)
                process.start()
                theirs.close()
                self._workers.append((process, ours))
            yield [pipe for _, pipe in self._workers]
        except (EOFError, ConnectionError) as error:
            self.close()
            raise PlannerError("a worker of the planner died") from error
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        for process, pipe in self._workers:
            process.kill()
            process.join()
            process.close()
            pipe.close()
        self._workers, self._prepared = [], None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _receive(pipe: Connection) -> Any:
    message = pipe.recv()
    if isinstance(message, Exception):
        raise message
    return message


class _Tally:
    def __init__(self, on_progress: OnProgress | None) -> None:
        self.started, self._on_progress = time.monotonic(), on_progress
        self._latest: dict[int, SearchResult] = {}  # by worker, in this stage
        self._ended: list[SearchResult] = []
        self._history: list[Progress] = []

    @property
    def _findings(self) -> list[SearchResult]:
        return [*self._ended, *(self._latest[worker] for worker in sorted(self._latest))]

    def note(self, worker: int, finding: SearchResult) -> bool:
        """Says whether it is the best so far."""
        is_best = all(finding.rank < other.rank for other in self._findings)
        self._latest[worker] = finding
        if is_best:
            seconds, evaluations = time.monotonic() - self.started, self._evaluations
            self._history.append(Progress(seconds, evaluations, finding.cost, not finding.rank[0]))
            if self._on_progress:
                self._on_progress(self._history[-1])
        return is_best

    @property
    def _evaluations(self) -> int:
        return sum(finding.evaluations for finding in self._findings)

    def end_stage(self) -> Outcome:
        """The best of all stages."""
        self._ended, self._latest = self._findings, {}
        outcome = min(self._ended, key=lambda finding: finding.rank).outcome
        assert outcome is not None
        return outcome

    def plan(self, problem: Problem) -> Plan:
        outcome = replace(self.end_stage(), problem=problem)
        seconds, runs = time.monotonic() - self.started, sum(each.runs for each in self._ended)
        return Plan(outcome, seconds, self._evaluations, runs, tuple(self._history))
