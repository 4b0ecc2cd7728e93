"""Running a job for many indices, in this process or on an executor."""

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
from concurrent.futures import Future
from functools import partial
from typing import Any

import dill
import numpy as np
import threadpoolctl

from .._lazy import is_loaded, is_zfit
from .._model.parameters import settable
from .relay import in_fresh_process

Job = Callable[[int], Any]

MAX_TOYS = 10**7
# Each waiting batch holds the pickled job, and Dask keeps a copy for each.
_PENDING_BATCHES = 16, 512
_PENDING_BYTES = 2**28
_BATCHES_WANTED = 64
_POLL, _QUIET = 0.25, 3.0  # seconds between looks at the futures, and at the executor itself
_forked_with_tensorflow: list[bool] = []

_unpickled: dict[bytes, Job] = {}
_one_batch = threading.Lock()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _forked_with_tensorflow.append(is_loaded("tensorflow")))


def check_executor(executor: Any) -> None:
    """Refuse what is not an executor."""
    if not (executor is None or isinstance(executor, concurrent.futures.Executor)):
        hint = " For Dask, pass client.get_executor()." if hasattr(executor, "get_executor") else ""
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or None, not {type(executor).__name__}.{hint}"
        )


def run_all(
    job: Job, indices: Sequence[int], executor: Any, *, progress: str | None = None, batch: int = 10
) -> Iterator[tuple[int, Any]]:
    """Return each index with its result as it arrives. At most `batch` of them travel together."""
    check_executor(executor)
    arriving = (
        ((index, job(index)) for index in indices)
        if executor is None
        else _remote(job, indices, executor, batch)
    )
    if progress is None:
        return arriving
    from tqdm.auto import tqdm  # late, since importing it warns in a notebook without widgets

    return iter(tqdm(arriving, desc=progress, total=len(indices), leave=False))


def run_in_order(job: Job, count: int, executor: Any, **options: Any) -> list[Any]:
    """Return the results for the indices 0 to `count` - 1."""
    found = dict(run_all(job, range(count), executor, **options))
    return [found[index] for index in range(count)]


def _remote(job: Job, indices: Sequence[int], executor: Any, most: int) -> Iterator[tuple[int, Any]]:
    payload = pickled(job, "The model cannot be sent to an executor")
    size = max(1, min(most, math.ceil(len(indices) / _BATCHES_WANTED)))
    batches = (list(indices[start : start + size]) for start in range(0, len(indices), size))
    most_pending = int(np.clip(_PENDING_BYTES // len(payload), *_PENDING_BATCHES))
    pending: set[Future[Any]] = set()
    failure: BaseException | None = None
    quiet_since = time.monotonic()
    try:
        while failure is None:
            try:
                for batch in itertools.islice(batches, most_pending - len(pending)):
                    pending.add(executor.submit(run_batch, payload, batch))
                if not pending:
                    return
                # Nothing wakes a waiter when an executor cancels a future, or loses it.
                concurrent.futures.wait(pending, _POLL, "FIRST_COMPLETED")
                if time.monotonic() > quiet_since + _QUIET and not any(
                    f.running() or f.done() for f in pending
                ):
                    executor.submit(int).cancel()  # one that is closed refuses
                    quiet_since = time.monotonic()
            except Exception as error:
                failure = _stopped("takes no more work", error)
            # What did finish is handed over before a failure is raised.
            for future in [each for each in pending if each.done()]:
                pending.remove(future)
                if (error_in_it := _failure_of(future)) is None:
                    yield from future.result()
                failure, quiet_since = failure or error_in_it, time.monotonic()
        raise failure
    finally:
        for future in pending:
            future.cancel()


def _failure_of(future: Future[Any]) -> BaseException | None:
    error = concurrent.futures.CancelledError() if future.cancelled() else future.exception()
    if isinstance(error, concurrent.futures.CancelledError):
        return _stopped("cancelled some of the work, as one does that is shut down", error)
    # Dask has a class of its own for this.
    if isinstance(error, concurrent.futures.BrokenExecutor) or type(error).__name__ == "KilledWorker":
        return _stopped("lost a worker, perhaps for lack of memory", error)
    return error


def _stopped(reason: str, cause: Any) -> RuntimeError:
    kind = type(cause) if isinstance(cause, concurrent.futures.BrokenExecutor) else RuntimeError
    error = kind(
        f"The executor {reason} ({cause!r}). A toy study's checkpoint keeps what had finished: repeat the "
        "call with a working executor."
    )
    error.__cause__ = cause
    return error


def run_batch(payload: bytes, indices: list[int]) -> list[tuple[int, Any]]:
    """Run in a worker. It keeps the last job, so that its model is traced once."""
    if any(_forked_with_tensorflow):
        return in_fresh_process(run_batch, payload, indices)
    key = hashlib.sha256(payload).digest()
    # Idle BLAS threads spin, and would take the cores from the other workers. The limit holds for the whole
    # process, and batches that overlapped would leave it set.
    with _one_batch, _thread_pools().limit(limits=1, user_api="blas"):
        if key not in _unpickled:
            _unpickled.clear()
            _unpickled[key] = dill.loads(payload)
        return [(index, _unpickled[key](index)) for index in indices]


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


class _Pickler(dill.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        """Keep a parameter off its limit, where zfit would write it but not read it."""
        if not (is_zfit(thing, "Parameter") and type(thing).__name__ == "Parameter"):
            return NotImplemented
        make, arguments = thing.__reduce__()
        return partial(make, value=settable(float(thing.value()), thing.lower, thing.upper)), arguments


def pickled(thing: Any, refusal: str) -> bytes:
    """Return bytes for ``dill.loads``, or raise a TypeError that starts with `refusal`."""
    for is_last in (False, False, True):
        try:
            _Pickler(file := io.BytesIO(), recurse=True).dump(thing)
            break
        except (TypeError, AttributeError, RuntimeError, pickle.PicklingError) as error:
            if is_last:
                raise TypeError(f"{refusal}, since it cannot be pickled: {error}") from error
            gc.collect()  # zfit's objects may still point to graphs that are no longer in use
    return file.getvalue()
