"""What the children of the tests find imported, and compiled."""

import gc
from importlib import import_module

from twin.schedule.search.worker import warm_up

for name in ("console.web.server", "control.planning.process", "studies.replay.running"):
    import_module(f"daemon.{name}")
warm_up()
gc.freeze()
