"""On a host of 64 cores, a container gets as many workers as its quota is worth."""

import subprocess
import sys

import pytest

from tests import ROOT

# In a process of its own, since it stands in for parts of the operating system.
IN_A_CONTAINER = """
import builtins, io, os, sys
from twin.schedule.planner import available_cores

QUOTA, usual_open, exists = "/sys/fs/cgroup/cpu.max", open, os.path.exists
os.cpu_count, os.sched_getaffinity = lambda: 64, lambda _: set(range(64))
os.path.exists = lambda path: path == QUOTA or exists(path)
builtins.open = lambda path, *rest, **keys: (
    io.StringIO(sys.argv[1]) if path == QUOTA else usual_open(path, *rest, **keys)
)
print(available_cores())
"""


@pytest.mark.parametrize(("quota", "cores"), [("150000 100000", 2), ("max 100000", 64)])
def test_the_workers_keep_to_a_containers_cpu_quota(quota, cores):
    command = [sys.executable, "-c", IN_A_CONTAINER, quota]
    assert int(subprocess.check_output(command, cwd=ROOT)) == cores
