"""Running a job for many indices, in this process or on a caller's executor.

A *job* is a function of one index, such as the number of a toy. The caller may pass any
`concurrent.futures.Executor`: threads, processes or a Dask cluster. Four things make that more than a `map`:

- A job holds a whole model, often with lambdas and zfit objects that `pickle` refuses. It is pickled once, by
  dill, and those bytes are the *payload*.
- Unpickling a model and tracing its graphs is slow. So indices travel in *batches*, and a worker keeps the
  last job that it unpickled.
- Every batch that waits holds the payload, so only a limited number are submitted at a time.
- An executor can cancel or lose work without a word. We poll it, and raise an error in place of hanging.

`run_all` and `run_in_order` are the caller's side. `run_batch` is what runs in a worker.
"""

from __future__ import annotations

import concurrent.futures
import functools
import gc
import hashlib
import io
import itertools
import math
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any, TypeVar

import dill
import numpy as np
import threadpoolctl

from .._lazy import is_loaded, is_zfit
from .._model.parameters import settable
from .relay import in_fresh_process

Result = TypeVar("Result")

MAX_TOYS = 10**7  # the most that any function accepts

_BATCH_SIZE = 10  # the most indices in a batch, by default
_BATCHES_WANTED = 64  # batches are made smaller to give this many, so that all workers stay busy
# Dask keeps a copy of the payload for each pending batch. As many may wait as fit into these bytes.
_PENDING_BYTES = 2**28
_FEWEST_PENDING = 16
_MOST_PENDING = 512
_POLL = 0.25  # seconds between looks at the futures
_QUIET = 3.0  # seconds in which nothing finishes, after which the executor itself is tested
_PICKLING_ATTEMPTS = 3

# The state of a worker's process.
_last_job: dict[bytes, Callable[[int], Any]] = {}  # at most one, by the digest of its payload
_batch_lock = threading.Lock()
_forked_with_tensorflow: list[bool] = []  # for each fork that led to this process

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _forked_with_tensorflow.append(is_loaded("tensorflow")))


def check_executor(executor: object) -> None:
    """Raise a TypeError unless the `executor` argument is an executor or None."""
    if executor is None or isinstance(executor, Executor):
        return
    hint = " For Dask, pass client.get_executor()." if hasattr(executor, "get_executor") else ""
    raise TypeError(
        f"executor must be a concurrent.futures.Executor or None, not {type(executor).__name__}.{hint}"
    )


def run_all(
    job: Callable[[int], Result],
    indices: Sequence[int],
    executor: Executor | None,
    *,
    progress: str | None = None,
    batch: int = _BATCH_SIZE,
) -> Iterator[tuple[int, Result]]:
    """Return an iterator of each index with its result, in the order in which they finish.

    With no executor, the job runs in this process as the iterator advances. `progress` is the label of a
    progress bar, or None for no bar. At most `batch` indices are sent to a worker together.
    """
    check_executor(executor)
    results: Iterator[tuple[int, Result]]
    if executor is None:
        results = ((index, job(index)) for index in indices)
    else:
        results = _run_on_executor(job, indices, executor, batch)
    if progress is None:
        return results
    from tqdm.auto import tqdm  # late, since importing it warns in a notebook without widgets

    return iter(tqdm(results, desc=progress, total=len(indices), leave=False))


def run_in_order(
    job: Callable[[int], Result],
    count: int,
    executor: Executor | None,
    *,
    progress: str | None = None,
    batch: int = _BATCH_SIZE,
) -> list[Result]:
    """Return the results for the indices 0 to `count` - 1, in that order. The options are as in `run_all`."""
    results = dict(run_all(job, range(count), executor, progress=progress, batch=batch))
    return [results[index] for index in range(count)]


def _run_on_executor(
    job: Callable[[int], Result], indices: Sequence[int], executor: Executor, largest_batch: int
) -> Iterator[tuple[int, Result]]:
    """Keep an executor supplied with batches, and yield each index with its result as it arrives.

    What has finished is yielded before a failure is raised, so that a checkpoint can keep it. However the
    iteration ends, the batches that still wait are cancelled.
    """
    payload = pickled(job, "The model cannot be sent to an executor")
    batch_size = max(1, min(largest_batch, math.ceil(len(indices) / _BATCHES_WANTED)))
    batches = (list(indices[start : start + batch_size]) for start in range(0, len(indices), batch_size))
    most_pending = int(np.clip(_PENDING_BYTES // len(payload), _FEWEST_PENDING, _MOST_PENDING))

    pending: set[Future[list[tuple[int, Result]]]] = set()
    failure: BaseException | None = None
    quiet_since = time.monotonic()
    try:
        while failure is None:
            try:
                for batch in itertools.islice(batches, most_pending - len(pending)):
                    pending.add(executor.submit(run_batch, payload, batch))
                if not pending:
                    return
                # This needs its timeout: nothing wakes a waiter when an executor cancels or loses a future.
                concurrent.futures.wait(pending, _POLL, "FIRST_COMPLETED")
                is_quiet = time.monotonic() > quiet_since + _QUIET
                if is_quiet and not any(future.running() or future.done() for future in pending):
                    executor.submit(int).cancel()  # an empty task, which an executor that is closed refuses
                    quiet_since = time.monotonic()
            except Exception as error:
                failure = _executor_error("takes no more work", error)

            finished = [future for future in pending if future.done()]
            for future in finished:
                pending.remove(future)
                batch_failure = _failure_of(future)
                if batch_failure is None:
                    yield from future.result()
                failure = failure or batch_failure
                quiet_since = time.monotonic()
        raise failure
    finally:
        for future in pending:
            future.cancel()


def _failure_of(future: Future[Result]) -> BaseException | None:
    """Return the error to raise for a finished future, or None. A job's own error is passed on as it is."""
    error = CancelledError() if future.cancelled() else future.exception()
    if error is None:
        return None
    if isinstance(error, CancelledError):
        return _executor_error("cancelled some of the work, as one does that is shut down", error)
    if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":  # the latter is Dask's
        return _executor_error("lost a worker, perhaps for lack of memory", error)
    return error


def _executor_error(reason: str, cause: BaseException) -> RuntimeError:
    """Return an error that says what the executor did. A `BrokenExecutor` keeps its class."""
    error_class = type(cause) if isinstance(cause, BrokenExecutor) else RuntimeError
    error = error_class(
        f"The executor {reason} ({cause!r}). A toy study's checkpoint keeps what had finished: repeat the "
        "call with a working executor."
    )
    error.__cause__ = cause
    return error


def run_batch(payload: bytes, indices: list[int]) -> list[tuple[int, Any]]:
    """Run a pickled job in a worker, and return each of the `indices` with its result."""
    if any(_forked_with_tensorflow):  # TensorFlow would hang in this process
        return in_fresh_process(run_batch, payload, indices)
    digest = hashlib.sha256(payload).digest()
    # Idle BLAS threads spin, and would take the cores from the other workers. The limit holds for the whole
    # process, and batches that overlapped would leave it set. So a process runs one batch at a time.
    with _batch_lock, _thread_pools().limit(limits=1, user_api="blas"):
        if digest not in _last_job:
            _last_job.clear()
            _last_job[digest] = dill.loads(payload)
        job = _last_job[digest]
        return [(index, job(index)) for index in indices]


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    """Return the controller of BLAS's threads. It is made once, since it searches all loaded libraries."""
    return threadpoolctl.ThreadpoolController()


class _Pickler(dill.Pickler):
    """dill's pickler, made safe for a zfit parameter on its limit, which zfit writes but cannot read."""

    def reducer_override(self, thing: Any) -> Any:
        """Return how to rebuild a plain zfit parameter with a value inside its limits. Leave all else."""
        is_plain_parameter = is_zfit(thing, "Parameter") and type(thing).__name__ == "Parameter"
        if not is_plain_parameter:
            return NotImplemented
        constructor, arguments = thing.__reduce__()
        value = settable(float(thing.value()), thing.lower, thing.upper)
        return functools.partial(constructor, value=value), arguments


def pickled(thing: object, refusal: str) -> bytes:
    """Return bytes for ``dill.loads``, or raise a TypeError whose message starts with `refusal`.

    zfit's objects may still point to graphs that are no longer in use, and that cannot be pickled. So after a
    failure the garbage is collected, and we try again.
    """
    for attempt in range(1, _PICKLING_ATTEMPTS + 1):
        buffer = io.BytesIO()
        try:
            _Pickler(buffer, recurse=True).dump(thing)
            break
        except (TypeError, AttributeError, RuntimeError, pickle.PicklingError) as error:
            if attempt == _PICKLING_ATTEMPTS:
                raise TypeError(f"{refusal}, since it cannot be pickled: {error}") from error
            gc.collect()
    return buffer.getvalue()
