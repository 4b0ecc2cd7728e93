import functools
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import threadpoolctl

from zfit_f2f._toys.execution import run_all, run_in_order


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

    monkeypatch.setattr("zfit_f2f._toys.execution._PENDING_BYTES", 20 * 10**5)
    executor = Counting()
    arriving = run_all(functools.partial(lambda load, index: index, bytes(10**5)), range(60), executor)
    first = next(arriving)
    assert executor.submitted <= 20
    assert sorted([first, *arriving]) == [(index, index) for index in range(60)]
