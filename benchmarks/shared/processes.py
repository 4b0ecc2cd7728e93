"""Worker processes, and the memory of a process. This needs nothing but Python, so ROOT's can import it."""

import multiprocessing
import re
import resource
import sys
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

# Where `python -m benchmarks...` finds its module.
REPOSITORY = Path(__file__).parents[2]


def new_processes(n_workers: int) -> Executor:
    """Return a pool of new processes. They are spawned, since TensorFlow does not survive a fork.

    With no workers the jobs run in this process, one at a time. That spares a smallest run the seconds
    that each new process takes to import TensorFlow.
    """
    if n_workers == 0:
        return ThreadPoolExecutor(1)
    return ProcessPoolExecutor(n_workers, multiprocessing.get_context("spawn"))


def peak_megabytes() -> float:
    """Return the most memory that this process has held."""
    if sys.platform == "linux":  # there, getrusage would include what the parent held
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
