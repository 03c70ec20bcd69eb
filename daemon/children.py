"""What the daemon's child processes, the planner and the console, do first."""

import multiprocessing
import os
import signal
import threading


def serve_under_parent() -> None:
    """Make this child process yield to the daemon, and end with it."""
    # Ctrl-C and a service manager signal the whole group. The daemon ends us when it is ready.
    for number in (signal.SIGINT, getattr(signal, "SIGHUP", signal.SIGINT)):
        signal.signal(number, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(5)  # dispatch comes first when the search has every core
    threading.Thread(target=_die_with_parent, daemon=True).start()


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
