"""What the contenders share. Each runs as ``python <contender>.py <task> <events.npy>`` and prints JSON."""

import json
import re
import resource
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

WINDOW, SIGMA = (50.0, 200.0), 3.0
MASSES, WIDTHS = np.linspace(65, 185, 18), np.linspace(2, 20, 10)
N_TOYS = 100


def peak_megabytes() -> float:
    """Return the most memory that this process has held."""
    if sys.platform == "linux":  # there, getrusage would include what the parent held
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def run(tasks: dict[str, Callable[[np.ndarray], Sequence[float]]], import_seconds: float) -> None:
    """Warm up once, then repeat the task for four seconds and report the median."""
    task, events = tasks[sys.argv[1]], np.load(sys.argv[2])
    began = time.perf_counter()
    # A slow contender warms up on part of the events; nothing that it keeps depends on their number.
    task(events[:20_000] if sys.argv[1] in ("fit", "binned") else events)
    first, before, seconds = time.perf_counter() - began, peak_megabytes(), []
    while sum(seconds) < 4:
        began = time.perf_counter()
        values = task(events)
        seconds.append(time.perf_counter() - began)
    report = {"seconds": np.median(seconds), "first": first, "import": import_seconds, "values": list(values)}
    print("\n" + json.dumps({**report, "peak": peak_megabytes(), "added": peak_megabytes() - before}))
