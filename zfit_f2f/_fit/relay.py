"""A way out for forked workers.

TensorFlow's threads do not survive a fork, and a forked process that uses it hangs. Python's process pools
fork by default on Linux, so such a worker hands its tasks to a freshly started process of its own.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any

# The pipe is moved off standard output before anything that might print is imported.
_START = f"import os; out = os.dup(1); os.dup2(2, 1); import {__name__} as relay; relay.serve(out)"

_helpers: dict[int, Any] = {}


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a module's function in this process's helper, which ends when this process does."""
    if os.getpid() not in _helpers:
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(path or os.getcwd() for path in sys.path)}
        _helpers[os.getpid()] = subprocess.Popen(
            [sys.executable, "-c", _START], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
        )
    helper = _helpers[os.getpid()]
    try:
        pickle.dump((function, arguments), helper.stdin)
        helper.stdin.flush()
        succeeded, outcome = pickle.load(helper.stdout)
    except BaseException as error:
        # After an interruption its next answer would belong to this task.
        _helpers.pop(os.getpid()).kill()
        if isinstance(error, EOFError | BrokenPipeError):
            raise RuntimeError("A worker's process ended before it had finished its toys.") from error
        raise
    if not succeeded:
        raise outcome
    return outcome


def serve(descriptor: int) -> None:
    """Answer calls from standard input until it closes."""
    with (
        contextlib.suppress(EOFError, BrokenPipeError, KeyboardInterrupt),
        os.fdopen(descriptor, "wb") as answers,
    ):
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            try:
                answer = True, function(*arguments)
            except Exception as error:
                answer = False, error
            answers.write(pickle.dumps(answer))
            answers.flush()
