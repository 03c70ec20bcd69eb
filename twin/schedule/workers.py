"""Searches in processes of their own, since EPANET holds the GIL."""

from __future__ import annotations

from multiprocessing.connection import Connection

from twin.children import serve_under_parent
from twin.hydraulics.network import Network
from twin.schedule.encoding.genes import Genes
from twin.schedule.search.worker import SearchWorker, Task, warm_up


def serve(pipe: Connection) -> None:
    """A worker's life. A network is opened and a task is searched; genes are another's best."""
    serve_under_parent()
    warm_up()
    search_worker = SearchWorker()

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
                    search_worker.prepare(message)
                    pipe.send(None)
                elif isinstance(message, Task):
                    pipe.send(search_worker.search(message, pipe.send, arrivals))
            except Exception as error:
                pipe.send(error)
    except (EOFError, OSError):
        return
