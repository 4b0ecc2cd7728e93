"""zfit-f2f beside RooFit and a hand-written fit, on the same events. Each row runs in a process of its own.

The contenders take turns, so that a machine whose speed drifts slows all alike.

RooFit needs an environment of its own: ``python -m venv roofit && roofit/bin/pip install --pre root numpy``.
"""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.processes import REPOSITORY
from benchmarks.shared.tables import print_header
from benchmarks.shared.toy_model import Toy
from benchmarks.speed.contenders.harness import MARK

# Each contender's module in `contenders/`, and its task where that is not the row's.
CONTENDERS = {
    "zfit-f2f": ("with_f2f", None),
    "zfit-f2f, new zfit PDF": ("with_f2f", "bins, anew"),
    "zfit-f2f, solver alone": ("with_f2f", "bins, solver"),
    "zfit-f2f, two processes": ("with_f2f", "pool"),
    "RooFit unbinned": ("with_roofit", None),
    "RooFit binned": ("with_roofit", "binned"),
    "by hand, unbinned": ("by_hand", None),
    "by hand, binned": ("by_hand", "bins"),
    "by hand, binned and tuned": ("by_hand", "bins, tuned"),
}
HAND_BINNED = ["by hand, binned", "by hand, binned and tuned"]
UNPINNED = ["zfit-f2f, two processes"]
# The title, the task, the events, the turns and the contenders.
WORK = [
    (
        "fit, 300 bins",
        "bins",
        42_000,
        7,
        ["zfit-f2f", "zfit-f2f, solver alone", "zfit-f2f, new zfit PDF", *HAND_BINNED],
    ),
    (
        "fit, 1e4 events",
        "fit",
        10**4,
        5,
        ["zfit-f2f", "RooFit unbinned", "RooFit binned", "by hand, unbinned"],
    ),
    ("fit, 1e6 events", "fit", 10**6, 3, ["zfit-f2f", "RooFit unbinned", "RooFit binned"]),
    ("fit, 1e7 events", "fit", 10**7, 5, ["zfit-f2f", "RooFit binned"]),
    ("scan, 18 by 10", "scan", 10**4, 5, ["zfit-f2f", *HAND_BINNED]),
    ("100 toys of 1e4", "toys", 10**4, 3, ["zfit-f2f", "RooFit unbinned", "zfit-f2f, two processes"]),
]
# One turn of each task, but for those that would have yet more processes import TensorFlow.
SMALLEST_WORK = [
    ("fit, 300 bins", "bins", 42_000, 1, ["zfit-f2f", "zfit-f2f, solver alone", *HAND_BINNED]),
    (
        "fit, 1e4 events",
        "fit",
        10**4,
        1,
        ["zfit-f2f", "RooFit unbinned", "RooFit binned", "by hand, unbinned"],
    ),
    ("scan, 18 by 10", "scan", 10**4, 1, ["zfit-f2f"]),
    ("1 toy of 1e4", "toys", 10**4, 1, ["zfit-f2f", "RooFit unbinned"]),
]


def start(name: str, python: str, task: str, arguments: list[str]) -> subprocess.Popen:
    """Start one contender. Where the system allows it, it is held to one core."""
    module, own_task = CONTENDERS[name]
    pin = name not in UNPINNED and hasattr(os, "sched_setaffinity")
    return subprocess.Popen(
        [python, "-m", f"benchmarks.speed.contenders.{module}", own_task or task, *arguments],
        cwd=REPOSITORY,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=(lambda: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])) if pin else None,
    )


def answer(process: subprocess.Popen) -> dict:
    """Wait for a contender's next report."""
    for line in process.stdout:
        if line.startswith(MARK):
            return json.loads(line.removeprefix(MARK))
    raise RuntimeError(f"{process.args[2]} ended without an answer.")


def measure(pythons: dict[str, str], task: str, arguments: list[str], turns: int) -> dict[str, list[dict]]:
    """Return each contender's reports: one of its warm-up, then one of each turn."""
    with contextlib.ExitStack() as stack:
        processes, reports = {}, {}
        for name, python in pythons.items():
            processes[name] = stack.enter_context(start(name, python, task, arguments))
            reports[name] = [answer(processes[name])]
        for _ in range(turns):
            for name, process in processes.items():
                print(file=process.stdin, flush=True)
                reports[name].append(answer(process))
    return reports


def cells(reports: list[dict], ours: list[dict]) -> list[str]:
    """Return the numbers of one row."""
    (warm_up, *turns), last = reports, reports[-1]
    seconds = np.array([turn["seconds"] for turn in turns])
    ratios = seconds / [turn["seconds"] for turn in ours[1:]]
    values = [f"{value:.3f} +- {error:.3f}" for value, error in np.reshape(last["values"], (-1, 2))]
    return [
        f"{np.median(seconds):.3g}",
        "" if reports is ours else f"{np.median(ratios):.3g} ({ratios.min():.3g}-{ratios.max():.3g})",
        *(values or ["", ""]),
        *(f"{last[key]:.0f}" for key in ("peak", "added")),
        *(f"{warm_up[key]:.1f}" for key in ("import", "first")),
    ]


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table."""
    command_line = CommandLine(__doc__)
    command_line.add_argument(
        "--roofit", metavar="PYTHON", help="a Python that imports ROOT; without it RooFit is left out"
    )
    command_line.add_argument(
        "--only", default="", metavar="TEXT", help="run the work whose title holds this"
    )
    options = command_line.read(arguments)
    # The contenders may start in another folder than this one.
    roofit = options.roofit and os.path.abspath(shutil.which(options.roofit) or options.roofit)
    all_work, flags = (SMALLEST_WORK, ["--smallest"]) if options.smallest else (WORK, [])
    expected, edges = Toy(sigma=3).expected(3000)
    print_header(
        "| work | contender | seconds | over ours (range) | m | gamma "
        "| peak MB | added MB | import (s) | warm-up (s) |"
    )
    with tempfile.TemporaryDirectory() as folder:
        for work, task, size, turns, names in (each for each in all_work if options.only in each[0]):
            path = Path(folder) / f"{size}.npy"
            if not path.exists():
                fractions = np.append(0, np.cumsum(expected)) / expected.sum()
                np.save(path, np.interp(np.random.default_rng(1).random(size), fractions, edges))
            pythons = {name: roofit if "RooFit" in name else sys.executable for name in names}
            pythons = {name: python for name, python in pythons.items() if python}
            reports = measure(pythons, task, [str(path), *flags], turns)
            for name, own in reports.items():
                print("| " + " | ".join([work, name, *cells(own, reports["zfit-f2f"])]) + " |", flush=True)


if __name__ == "__main__":
    main()
