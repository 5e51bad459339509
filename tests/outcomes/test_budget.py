import sys
import time
from concurrent.futures import ThreadPoolExecutor

import mpmath
import pytest

from compartc._algebra.budget import VARIABLE, Budget
from compartc._base.errors import UsageError


def forever():
    while True:
        pass


def test_one_slow_formula_leaves_time_for_a_quick_one():
    budget = Budget(0.3)
    assert budget.attempt(forever) is None
    assert budget.attempt(lambda: 3) == 3


def test_endless_work_is_stopped_and_leaves_no_thread():
    budget = Budget(0.02)
    assert budget.attempt(lambda: 3) == 3
    assert not budget.ran_out
    assert budget.attempt(forever) is None
    assert budget.ran_out
    assert all(budget.attempt(forever) is None for _ in range(8))
    assert budget.attempt(lambda: 3) is None
    deadline = time.monotonic() + 30
    while any(frame.f_code.co_name == "_watch" for frame in sys._current_frames().values()):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_an_interruption_leaves_mpmaths_precision_as_it_was():
    def work():
        mpmath.mp.prec = 7
        forever()

    before = mpmath.mp.prec
    assert Budget(0.01).attempt(work) is None
    assert mpmath.mp.prec == before


def test_it_holds_in_other_threads():
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda _: Budget(0.02).attempt(forever), range(2))) == [None, None]


def test_a_share_leaves_time_for_the_next_step():
    budget = Budget(20)
    assert budget.attempt(forever, share=0.001) is None
    assert budget.attempt(lambda: "next") == "next"


def test_waiting_for_the_processor_costs_nothing():
    assert Budget(0.1).attempt(lambda: time.sleep(0.25) or "done") == "done"


def test_a_swallowed_interruption_comes_again():
    def stubborn():
        try:
            forever()
        except BaseException:
            forever()

    assert Budget(0.01).attempt(stubborn) is None


def test_an_inner_attempt_does_not_absorb_the_outer_limit():
    inner = Budget(60)
    assert Budget(0.02).attempt(lambda: [inner.attempt(forever)]) is None
    assert not inner.ran_out


def test_an_import_is_never_cut_short(tmp_path, monkeypatch):
    busy = "import time\nend = time.thread_time() + 0.08\nwhile time.thread_time() < end: pass\nwhole = True"
    (tmp_path / "slow_to_import.py").write_text(busy)
    monkeypatch.syspath_prepend(tmp_path)
    assert Budget(0.02).attempt(lambda: __import__("slow_to_import") and forever()) is None
    assert sys.modules.pop("slow_to_import").whole


def test_no_interruption_escapes_when_work_ends_at_the_deadline():
    for size in range(1, 60):
        count = size * 10_000
        assert Budget(0.004).attempt(lambda n=count: sum(1 for _ in range(n))) in (None, count)


def test_errors_pass_through():
    with pytest.raises(ZeroDivisionError):
        Budget(1).attempt(lambda: 1 / 0)


def test_users_set_it_in_the_environment(monkeypatch):
    monkeypatch.setenv(VARIABLE, "90")
    assert "90 s" in Budget().note()
    monkeypatch.setenv(VARIABLE, "inf")
    assert Budget().attempt(lambda: 1) == 1
    monkeypatch.setenv(VARIABLE, "long")
    with pytest.raises(UsageError, match="E450"):
        Budget()
