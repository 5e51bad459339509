import multiprocessing
import os
import threading
import time

import pytest

from compartc._base.locks import ForkSafeLock

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]


def holds_in_a_child(condition):
    child = multiprocessing.get_context("fork").Process(target=lambda: os._exit(not condition()))
    child.start()
    child.join(60)
    child.kill()
    return child.exitcode == 0


@pytest.mark.parametrize("order", [1, -1])
def test_a_fork_waits_for_guarded_work_however_the_locks_nest(order):
    outer, inner = [ForkSafeLock(), ForkSafeLock()][::order]
    started, steps = threading.Event(), []

    def work():
        with outer:
            started.set()
            time.sleep(0.1)
            with inner:
                steps.append("done")

    thread = threading.Thread(target=work)
    thread.start()
    started.wait()
    assert holds_in_a_child(lambda: steps == ["done"] and outer.acquire(0) and inner.acquire(0))
    thread.join()
    # The parent has let go of both.
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    thread.join(60)
    assert steps == ["done", "done"]


def test_a_child_gets_a_new_lock_where_the_fork_does_not_wait():
    lock, started, forked = ForkSafeLock(fork_waits=False), threading.Event(), threading.Event()

    def work():
        with lock:
            started.set()
            forked.wait(60)

    thread = threading.Thread(target=work)
    thread.start()
    started.wait()
    assert holds_in_a_child(lambda: lock.acquire(0))
    assert not lock.acquire(0)
    forked.set()
    thread.join()
