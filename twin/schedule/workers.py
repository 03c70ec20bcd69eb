"""Searches in processes of their own, since EPANET holds the GIL."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from multiprocessing.connection import Connection, wait

from twin.hydraulics.network import Network
from twin.schedule.bench import Bench, Task, warm_up
from twin.schedule.evolution.genes import Genes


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
