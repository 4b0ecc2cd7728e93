import functools
import json
import threading
import time
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor

import pytest
import threadpoolctl

import zfit_f2f as f2f
from zfit_f2f._fit.parallel import run_all, run_in_order


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


def test_overlapping_threads_leave_the_caller_s_blas_as_it_was():
    def job(index):
        time.sleep(0.2 * (1 + index))
        return blas_threads()

    before = blas_threads()
    with ThreadPoolExecutor(2) as pool:
        assert run_in_order(job, 2, pool) == [{1}, {1}]
    assert blas_threads() == before


def test_few_copies_of_a_large_job_wait_at_a_time(monkeypatch):
    class Counting(Executor):
        submitted = 0

        def submit(self, function, *arguments):
            self.submitted += 1
            future = Future()
            future.set_result(function(*arguments))
            return future

    monkeypatch.setattr("zfit_f2f._fit.parallel._PENDING_BYTES", 20 * 10**5)
    executor = Counting()
    arriving = run_all(functools.partial(lambda load, index: index, bytes(10**5)), range(60), executor)
    first = next(arriving)
    assert executor.submitted <= 20
    assert sorted([first, *arriving]) == [(index, index) for index in range(60)]


class Failing(Executor):
    """It runs three tasks, and leaves each later future to `fate`."""

    def __init__(self, fate):
        self.fate, self.submitted = fate, 0

    def submit(self, function, *arguments):
        self.submitted += 1
        future = Future()
        if self.submitted <= 3:
            future.set_result(function(*arguments))
        else:
            self.fate(self, future)
        return future


def refuse(executor, future):
    raise RuntimeError("cannot schedule new futures after shutdown")


def lose(executor, future):
    if executor.submitted > 20:
        refuse(executor, future)


@pytest.mark.tensorflow
@pytest.mark.parametrize(
    ("fate", "text"),
    [
        (lambda _, future: threading.Timer(0.05, future.cancel).start(), "cancelled some of the work"),
        (lambda _, future: future.set_exception(BrokenExecutor("gone")), "lost a worker"),
        (refuse, "takes no more work"),
        (lose, "takes no more work"),
    ],
    ids=["cancelled", "broken", "shut down", "lost in silence"],
)
def test_a_failing_executor_ends_the_study_and_its_checkpoint_keeps_the_rest(
    fate, text, tmp_path, monkeypatch
):
    monkeypatch.setattr("zfit_f2f._fit.parallel._QUIET", 0.3)
    truth = f2f.ExplicitInterferencePDF(125, 3, 1.0, 500, f2f.SmoothBackground((100, 170), 0, extended=1e4))
    options = {"seed": 1, "progress": False, "checkpoint": tmp_path / "toys", "executor": Failing(fate)}
    with pytest.raises(RuntimeError, match=f"The executor {text}.*checkpoint"):
        f2f.toy_study(truth, f2f.SmoothBackground((100, 170), 0), 20, **options)
    lines = options["checkpoint"].read_text().splitlines()[1:]
    assert sorted(json.loads(line)["toy"] for line in lines) == [0, 1, 2]


def test_a_real_pool_that_is_shut_down_ends_the_call():
    pool = ThreadPoolExecutor(1)
    arriving = run_all(lambda index: time.sleep(0.05), range(60), pool)
    next(arriving)
    pool.shutdown(cancel_futures=True)
    with pytest.raises(RuntimeError, match="cancelled some of the work"):
        list(arriving)
