"""Run spans here, on all cores or on a Dask cluster, and keep each result as it comes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from queue import SimpleQueue

from adapters.ports import UnreachableError
from daemon.control.journal.database import decode, encode
from daemon.reports.files import write_output
from daemon.studies.replay.one_span import replay_span
from daemon.studies.replay.results import SpanResult
from daemon.studies.replay.spans import Span
from twin.child_process import Worker, WorkerError
from twin.errors import InputError
from twin.schedule.planner import available_cores
from twin.schedule.search.worker import warm_up
from twin.steps import HOUR_S

OnProgress = Callable[[int, int], None]
"""Called with the hours replayed so far, and the hours in all."""

_Job = Callable[[], SpanResult]
_Submit = Callable[[_Job], Future[SpanResult]]

_POLL_S = 1.0


@dataclass(frozen=True)
class _Slot:
    """A span's place on disk. The name holds all its inputs and our version, so none is misread."""

    span: Span
    path: Path

    @property
    def hours(self) -> int:
        return self.span.duration_s // HOUR_S

    def load(self) -> SpanResult | None:
        with suppress(OSError, ValueError):  # a damaged file is only work to do again
            return decode(SpanResult, self.path.read_bytes())
        return None

    def keep(self, result: SpanResult) -> SpanResult:
        write_output(self.path, encode(result))
        self.path.with_suffix(".hours").unlink(missing_ok=True)
        return result

    def note_hours(self, hours: int) -> None:
        with suppress(OSError):  # a cluster's worker may not see this folder
            self.path.with_suffix(".hours").write_text(str(hours), encoding="ascii")

    def hours_noted(self) -> int:
        with suppress(OSError, ValueError):
            return int(self.path.with_suffix(".hours").read_text(encoding="ascii"))
        return 0


def replay_spans(
    spans: Sequence[Span],
    folder: Path,
    *,
    workers: int | None = None,
    dask: str | None = None,
    on_progress: OnProgress = lambda *_: None,
) -> list[SpanResult]:
    """Spans whose result is already in `folder` are not run again."""
    folder.mkdir(parents=True, exist_ok=True)
    slots = [_Slot(span, folder.absolute() / f"{span.fingerprint()}.json") for span in spans]
    results = {slot: result for slot in slots if (result := slot.load())}
    waiting = [slot for slot in slots if slot not in results]

    def report(running_hours: int) -> None:
        on_progress(
            sum(slot.hours for slot in results) + running_hours, sum(s.hours for s in slots)
        )

    report(0)
    workers = min(workers or available_cores(), len(waiting))
    if not waiting or (workers == 1 and dask is None):
        for slot in waiting:
            results[slot] = slot.keep(replay_span(slot.span, report))
    else:
        with _cluster(dask, workers) if dask else _processes(workers) as submit:
            for slot in waiting:
                slot.note_hours(0)
            running = {submit(partial(replay_span, s.span, s.note_hours)): s for s in waiting}
            while running:
                for future in wait(running, _POLL_S, FIRST_COMPLETED).done:
                    slot = running.pop(future)
                    results[slot] = slot.keep(future.result())
                report(sum(slot.hours_noted() for slot in running.values()))
    return [results[slot] for slot in slots]


@contextmanager
def _processes(count: int) -> Iterator[_Submit]:
    warm_up()  # compile once, not in every worker
    workers: list[Worker] = []
    idle: SimpleQueue[Worker] = SimpleQueue()

    def run(job: _Job) -> SpanResult:
        worker = idle.get()
        try:
            result: SpanResult = worker.call(job)
        except WorkerError as error:
            raise WorkerError(f"{error}; run this again to resume") from error
        finally:
            idle.put(worker)
        return result

    with ExitStack() as stack:
        for _ in range(count):
            workers.append(worker := Worker("a replay worker", _serve))
            stack.callback(worker.close, patience_s=5)
            idle.put(worker)
        threads = stack.enter_context(ThreadPoolExecutor(count))
        try:
            yield lambda job: threads.submit(run, job)
        except BaseException:
            for worker in workers:
                worker.kill()  # or the threads would wait for every span
            raise


def _serve(pipe: Connection) -> None:
    while True:
        job: _Job = pipe.recv()
        pipe.send(job())


@contextmanager
def _cluster(address: str, workers: int) -> Iterator[_Submit]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--dask needs the dask extra: pip install distributed") from error
    local = {"n_workers": workers, "threads_per_worker": 1, "dashboard_address": None}
    try:
        client = Client(**local) if address == "local" else Client(address, timeout=10)
    except OSError as error:
        raise UnreachableError(f"the Dask scheduler at {address} does not answer") from error
    except (ValueError, TypeError) as error:
        raise InputError(f"--dask {address}: {error}") from error
    with client:
        yield client.get_executor(pure=False).submit
