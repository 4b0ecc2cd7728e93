"""What the contenders share: the task's settings, and the loop that times it.

A contender runs as ``python -m benchmarks.speed.contenders.<name> <task> <events.npy> [--smallest]``.
"""

import json
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from benchmarks.shared.processes import peak_megabytes

WINDOW, SIGMA = (50.0, 200.0), 3.0
MASSES, WIDTHS = np.linspace(65, 185, 18), np.linspace(2, 20, 10)
N_BINS = 300
MARK = "benchmark: "
IS_SMALLEST = "--smallest" in sys.argv
N_TOYS = 1 if IS_SMALLEST else 100
SECONDS_OF_A_TURN = 0 if IS_SMALLEST else 1


def run(tasks: dict[str, Callable[[Any], Sequence[float]]], import_seconds: float) -> None:
    """Warm up once. Then, for each line of input, repeat the task for a second and report the median."""
    task, events = tasks[sys.argv[1]], np.load(sys.argv[2])
    if sys.argv[1].startswith("bins"):  # these tasks start from a histogram
        events = np.histogram(events, N_BINS, WINDOW)
    began = time.perf_counter()
    # A slow contender warms up on part of the events; nothing that it keeps depends on their number.
    task(events[:20_000] if sys.argv[1] in ("fit", "binned") else events)
    before = peak_megabytes()
    report(**{"import": import_seconds, "first": time.perf_counter() - began})
    for _ in sys.stdin:
        seconds: list[float] = []
        while not seconds or sum(seconds) < SECONDS_OF_A_TURN:
            began = time.perf_counter()
            values = task(events)
            seconds.append(time.perf_counter() - began)
        peak = peak_megabytes()
        report(seconds=np.median(seconds), values=list(values), peak=peak, added=peak - before)


def report(**content: object) -> None:
    """Print one answer, on a line that stands out from what the libraries print."""
    print(f"\n{MARK}{json.dumps(content)}", flush=True)
