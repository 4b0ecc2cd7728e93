"""Running a forked worker's tasks in a fresh process, where TensorFlow works.

TensorFlow's threads do not survive a fork, and a forked process that uses it hangs. Python's process pools
fork by default on Linux. So such a worker starts one new Python process, its *server*, and relays all its
tasks to that.

The worker writes a pickled ``(function, arguments)`` to the server's standard input. The server answers on
its standard output with a pickled ``(True, result)`` or ``(False, exception)``. When the worker ends, the
server's input closes, and the server ends too.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

# Anything that the server printed would corrupt its answers. So before it imports anything, it keeps a copy
# of the pipe for the answers, and sends its standard output to standard error.
_SERVER_PROGRAM = f"import os; out = os.dup(1); os.dup2(2, 1); import {__name__} as relay; relay.serve(out)"

# By the id of the worker's process, since a further fork inherits this dictionary and needs its own server.
_servers: dict[int, subprocess.Popen[bytes]] = {}


def in_fresh_process(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a function in this process's server, and return its result or raise its exception.

    The function is pickled by its name, so it must be defined at the top level of a module.
    """
    worker_id = os.getpid()
    if worker_id not in _servers:
        _servers[worker_id] = _start_server()
    server = _servers[worker_id]
    assert server.stdin is not None
    assert server.stdout is not None

    try:
        pickle.dump((function, arguments), server.stdin)
        server.stdin.flush()
        succeeded, outcome = pickle.load(server.stdout)
    except BaseException as error:
        # After an interruption, the server's answer to this task would be taken for that to the next.
        _servers.pop(worker_id).kill()
        if isinstance(error, EOFError | BrokenPipeError):
            raise RuntimeError("A worker's process ended before it had finished its toys.") from error
        raise
    if not succeeded:
        raise outcome
    return outcome


def _start_server() -> subprocess.Popen[bytes]:
    """Start a Python process that runs `serve`, and that can import whatever this process can."""
    search_path = [path or os.getcwd() for path in sys.path]  # an empty entry means the working directory
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(search_path)}
    command = [sys.executable, "-c", _SERVER_PROGRAM]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)


def serve(descriptor: int) -> None:
    """Run the calls that arrive on standard input until it closes, and answer on the file `descriptor`."""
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
