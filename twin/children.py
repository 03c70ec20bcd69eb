"""What every child process does first."""

from __future__ import annotations

import atexit
import gc
import multiprocessing
import os
import signal
import threading
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

# Ctrl-C and a service manager signal the whole group. The parent ends us when it is ready.
_THE_PARENTS = signal.SIGINT, signal.SIGHUP


def start_child(process: BaseProcess) -> None:
    """With the parent's signals held back, which would end it while it imports its modules."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _THE_PARENTS)
    try:
        with suppress(OSError):
            # The first lock or process starts a helper, and that lets SIGINT through again.
            multiprocessing.get_context("spawn").Lock()
        signal.pthread_sigmask(signal.SIG_BLOCK, _THE_PARENTS)
        process.start()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def serve_under_parent(*lifelines: Connection) -> None:
    """Yield to the parent, and end as soon as it dies or closes one of the `lifelines`."""
    for number in _THE_PARENTS:
        signal.signal(number, signal.SIG_IGN)
    atexit.register(gc.freeze)  # collecting at exit would take a second
    if hasattr(os, "nice"):
        os.nice(5)  # dispatch comes first when the search has every core
    if parent := multiprocessing.parent_process():
        threading.Thread(target=_end_with, args=(parent.sentinel, *lifelines), daemon=True).start()


def _end_with(*lifelines: Connection | int) -> None:
    wait(lifelines)
    os._exit(1)
