"""A worker answers, can be killed, and never outlives its parent."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from twin.child_process import Worker, WorkerError, ready


def evaluate(pipe):
    while True:
        function, *arguments = pipe.recv()
        pipe.send(function(*arguments))


def sleep(pipe):
    pipe.send(os.getpid())
    time.sleep(600)


def sleep_with_a_child(pipe):
    with Worker("the grandchild", sleep) as worker:
        pipe.send(worker.receive())
        time.sleep(600)


def tidy_up(pipe, path):
    try:
        pipe.recv()
    finally:
        path.touch()


def has_ended(pid):
    for _ in range(600):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


@pytest.fixture
def worker():
    with Worker("the clerk", evaluate) as worker:
        yield worker


def test_it_answers_from_another_process_and_leaves_signals_to_its_parent(worker):
    assert worker.call((os.getpid,)) == worker.pid != os.getpid()
    os.kill(worker.pid, signal.SIGINT)
    os.kill(worker.pid, signal.SIGHUP)
    assert worker.call((abs, -2), timeout_s=60) == 2


def test_its_exception_reaches_a_parent_that_is_still_sending(worker):
    worker.send((int, "many"))
    assert ready([worker]) == [worker]
    worker.send(bytes(10**7))
    with pytest.raises(ValueError, match="many"):
        worker.receive()


def test_its_death_is_an_error_that_names_it(worker):
    with pytest.raises(WorkerError, match="the clerk's process died"):
        worker.call((os._exit, 1))


@pytest.mark.parametrize("size", [1, 10**7], ids=["no answer", "the message is not even read"])
def test_one_that_hangs_is_killed(worker, size):
    worker.send((time.sleep, 600))
    with pytest.raises(WorkerError, match=r"the clerk gave no answer in 0\.2 s"):
        worker.call(bytes(size), timeout_s=0.2)
    assert has_ended(worker.pid)


def test_only_those_with_a_message_are_ready(worker):
    with Worker("the sleeper", sleep) as other:
        assert ready([worker, other]) == [other]


def test_with_patience_it_tidies_up_before_it_ends(tmp_path):
    Worker("the clerk", tidy_up, tmp_path / "done").close(patience_s=60)
    assert (tmp_path / "done").exists()


@pytest.mark.parametrize("end", ["os.kill(os.getpid(), 9)", "pass"], ids=["killed", "never closed"])
def test_busy_children_and_grandchildren_end_with_their_parent(end):
    script = (
        f"import os; from {__name__} import Worker, sleep_with_a_child;"
        "worker = Worker('the child', sleep_with_a_child);"
        f"print(worker.pid, worker.receive(), flush=True); {end}"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=100)
    assert [has_ended(int(pid)) for pid in done.stdout.split()] == [True, True]
