"""The one way to run a child process.

A process pool would not do: its workers hold no conversation during a call, and a busy one
outlives a parent that is killed.
"""

from __future__ import annotations

import atexit
import gc
import multiprocessing
import os
import signal
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from typing import Any, Concatenate, ParamSpec, Self

_P = ParamSpec("_P")

# Ctrl-C and a service manager signal the whole group. The parent ends its workers when it is ready.
_PARENTS_SIGNALS = signal.SIGINT, signal.SIGHUP


class WorkerError(ChildProcessError):
    """A worker's process died, or was killed because it did not answer in time."""


class Worker:
    """A child process that runs `main(pipe, *args)` and exchanges messages with its parent.

    It runs at a lower priority, leaves Ctrl-C and SIGHUP to its parent, and ends as soon as the
    parent does. It may have workers of its own. An exception that ends `main` is raised in the
    parent by `receive`. `name` is the subject of error messages, such as "the planner".
    """

    def __init__(
        self,
        name: str,
        main: Callable[Concatenate[Connection, _P], object],
        *args: _P.args,
        **kwargs: _P.kwargs,
    ) -> None:
        self._name = name
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(
            target=_run, args=(main, theirs, args, kwargs), name=name, daemon=True
        )
        with theirs, _parents_signals_blocked():
            self._process.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def pid(self) -> int | None:
        """The operating system's id of the process."""
        return self._process.pid

    def fileno(self) -> int:
        """Return a descriptor that is readable whenever `receive` would not wait."""
        return self._pipe.fileno()

    def send(self, message: object) -> None:
        """Send a message to the worker. A large one waits until the worker reads it."""
        with self._noticing_death():
            self._pipe.send(message)

    def receive(self) -> Any:
        """Wait for the worker's next message and return it, or raise it if it is an exception."""
        with self._noticing_death():
            message = self._pipe.recv()
        if isinstance(message, Exception):
            raise message
        return message

    def call(self, message: object, timeout_s: float = threading.TIMEOUT_MAX) -> Any:
        """Send a message and return the answer. Kill the worker if that takes over `timeout_s`."""
        is_late = threading.Event()

        def give_up() -> None:
            is_late.set()
            self.kill()  # unlike a time-out on the pipe, this also ends a send that is stuck

        timer = threading.Timer(min(timeout_s, threading.TIMEOUT_MAX), give_up)
        timer.daemon = True
        timer.start()
        try:
            self.send(message)
            return self.receive()
        finally:
            timer.cancel()
            timer.join()
            if is_late.is_set():
                words = f"{self._name} gave no answer in {timeout_s:g} s, and was killed"
                raise WorkerError(words) from None

    def kill(self) -> None:
        """Kill the process. Any thread may do so, to end another thread's wait for an answer."""
        self._process.kill()

    def close(self, patience_s: float = 0) -> None:
        """End the process and free its resources.

        It is killed unless it ends by itself within `patience_s` of its pipe being closed.
        """
        self._pipe.close()
        self._process.join(patience_s)
        self._process.kill()
        self._process.join()
        self._process.close()

    @contextmanager
    def _noticing_death(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, OSError) as error:
            raise WorkerError(f"{self._name}'s process died") from error


def ready(workers: Sequence[Worker]) -> list[Worker]:
    """Wait until some of the workers have sent a message or have died, and return those."""
    readable = wait([worker.fileno() for worker in workers])
    return [worker for worker in workers if worker.fileno() in readable]


@contextmanager
def _parents_signals_blocked() -> Iterator[None]:
    """A child inherits the block. Without it, Ctrl-C would end one that is still importing."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _PARENTS_SIGNALS)
    try:
        with suppress(OSError):
            # The first lock or process starts Python's resource tracker, which unblocks SIGINT.
            multiprocessing.get_context("spawn").Lock()
        signal.pthread_sigmask(signal.SIG_BLOCK, _PARENTS_SIGNALS)
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _run(
    main: Callable[..., object], pipe: Connection, args: tuple[object, ...], kwargs: dict[str, Any]
) -> None:
    for number in _PARENTS_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    os.nice(5)  # dispatch comes first when the search has every core
    atexit.register(gc.freeze)  # collecting at exit would take a second
    # The parent still ends us at its exit, but now we may have children.
    multiprocessing.current_process().daemon = False
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with pipe, suppress(EOFError, OSError):  # the parent has closed its end
        try:
            main(pipe, *args, **kwargs)
        except Exception as error:
            error.add_note(f"In the worker: {traceback.format_exc()}")
            pipe.send(error)
            while True:  # stay, or a parent that is sending would see a death and not its cause
                pipe.recv_bytes()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
