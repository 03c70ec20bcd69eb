"""The planner in a process of its own, which can be killed. Dispatch never waits for it."""

from __future__ import annotations

import asyncio
import multiprocessing
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import TYPE_CHECKING, Any, Self, cast

from twin.children import serve_under_parent, start_child
from twin.errors import InputError, PlannerError

if TYPE_CHECKING:
    from daemon.control.planning.maker import PlanMaker
    from daemon.control.records.cycle import LivePlan, PlanRequest
    from daemon.control.records.entries import DaySaving, RecordedDay
    from daemon.site.model import Site

_SPARE_S = 120  # for what a plan takes besides its search
_START_UP_S = 3600  # a start may compile the search: half a minute, or far more on a busy machine


def _plan_maker(site: Site, evaluations: int | None, workers: int | None) -> PlanMaker:
    from daemon.control.planning.maker import PlanMaker

    return PlanMaker(site, evaluations, workers)


class ProcessPlanner:
    """A planner that hangs or crashes is replaced at the next call.

    `timeout_s` is for each answer. Starting the process is not counted against it.
    """

    def __init__(
        self, site: Site, evaluations: int | None = None, workers: int | None = None
    ) -> None:
        self.timeout_s = site.live.planner_timeout_s or 2 * site.planner.seconds + _SPARE_S
        self._factory = partial(_plan_maker, site, evaluations, workers)
        self._process: BaseProcess | None = None
        self._pipe: Connection | None = None
        self._turn = asyncio.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._end(patience_s=5)

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    @property
    def longest_call_s(self) -> float:
        return _START_UP_S + self.timeout_s

    async def plan(self, request: PlanRequest) -> LivePlan:
        return cast("LivePlan", await self._call("make", request))

    async def review(self, day: RecordedDay) -> DaySaving:
        return cast("DaySaving", await self._call("review", day))

    async def _call(self, method: str, argument: object) -> object:
        async with self._turn:
            if self._pipe is None:
                await self._ask(self._start(), [self._factory, ("start_up",)], _START_UP_S)
            assert self._pipe is not None
            return await self._ask(self._pipe, [(method, argument)], self.timeout_s)

    async def _ask(self, pipe: Connection, messages: list[Any], timeout_s: float) -> object:
        exchange = asyncio.ensure_future(asyncio.to_thread(_exchange, pipe, messages))
        try:
            await asyncio.wait([exchange], timeout=timeout_s)
        finally:
            timed_out = not exchange.done()
            if timed_out and self._process:
                self._process.kill()  # which ends the exchange
                await asyncio.wait([exchange])
            if timed_out or exchange.result() is None:
                self._end(patience_s=0)
        if timed_out:
            raise PlannerError(f"the planner gave no answer in {timeout_s:g} s, and was killed")
        succeeded, answer = exchange.result() or (False, "the planner's process died")
        if not succeeded:
            self._end(patience_s=0)  # whatever state it is in
            raise PlannerError(answer)
        return answer

    def _start(self) -> Connection:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,), name="hydrohelm-planner")
        with theirs:
            start_child(self._process)
        return self._pipe

    def _end(self, patience_s: float) -> None:
        if self._pipe and self._process:
            self._pipe.close()
            self._process.join(patience_s)
            self._process.kill()
            self._process.join()
            self._process.close()
        self._pipe = self._process = None


def _exchange(pipe: Connection, messages: list[Any]) -> tuple[bool, Any] | None:
    try:
        for message in messages:
            pipe.send(message)
        return cast("tuple[bool, Any]", pipe.recv())
    except (EOFError, OSError):
        return None


def _serve(pipe: Connection) -> None:
    serve_under_parent()
    with suppress(EOFError, OSError):
        factory: Callable[[], PlanMaker] = pipe.recv()
        with factory() as maker:
            while True:
                method, *arguments = pipe.recv()
                pipe.send(_answer(partial(getattr(maker, method), *arguments)))


def _answer(work: Callable[[], object]) -> tuple[bool, object]:
    try:
        return True, work()
    except InputError as error:
        return False, str(error)
    except Exception as error:
        return False, f"the planner failed: {type(error).__name__}: {error}"
