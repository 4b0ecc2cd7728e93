"""zfit-f2f beside RooFit and a hand-written fit, on the same events. Each row runs in a process of its own.

The contenders take turns, so that a machine whose speed drifts slows all alike.

RooFit needs an environment of its own: ``python -m venv roofit && roofit/bin/pip install --pre root numpy``.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from peers.harness import MARK
from toy_model import Toy

PEERS = Path(__file__).parent / "peers"
CONTENDERS = {
    "zfit-f2f": ("with_f2f.py", None),
    "zfit-f2f, new zfit PDF": ("with_f2f.py", "bins, anew"),
    "zfit-f2f, solver alone": ("with_f2f.py", "bins, solver"),
    "zfit-f2f, two processes": ("with_f2f.py", "pool"),
    "RooFit unbinned": ("with_roofit.py", None),
    "RooFit binned": ("with_roofit.py", "binned"),
    "by hand, unbinned": ("by_hand.py", None),
    "by hand, binned": ("by_hand.py", "bins"),
    "by hand, binned and tuned": ("by_hand.py", "bins, tuned"),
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
COLUMNS = "work, contender, seconds, over ours (range), m, gamma, peak MB, added MB, import (s), warm-up (s)"


def start(name: str, python: str, task: str, events: Path) -> subprocess.Popen:
    """Start one contender. Where the system allows it, it is held to one core."""
    script, own_task = CONTENDERS[name]
    pin = name not in UNPINNED and hasattr(os, "sched_setaffinity")
    return subprocess.Popen(
        [python, PEERS / script, own_task or task, events],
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
    raise RuntimeError(f"{process.args[1]} ended without an answer.")


def measure(pythons: dict[str, str], task: str, events: Path, turns: int) -> dict[str, list[dict]]:
    """Return each contender's reports: one of its warm-up, then one of each turn."""
    with contextlib.ExitStack() as stack:
        processes, reports = {}, {}
        for name, python in pythons.items():
            processes[name] = stack.enter_context(start(name, python, task, events))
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


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--roofit", metavar="PYTHON", help="a Python that imports ROOT; without it RooFit is left out"
    )
    parser.add_argument("--only", default="", metavar="TEXT", help="run the work whose title holds this text")
    options = parser.parse_args()
    roofit = options.roofit
    expected, edges = Toy(sigma=3).expected(3000)
    print(f"| {COLUMNS.replace(', ', ' | ')} |\n" + "|---" * 10 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for work, task, size, turns, names in (each for each in WORK if options.only in each[0]):
            path = Path(folder) / f"{size}.npy"
            if not path.exists():
                fractions = np.append(0, np.cumsum(expected)) / expected.sum()
                np.save(path, np.interp(np.random.default_rng(1).random(size), fractions, edges))
            pythons = {name: roofit if "RooFit" in name else sys.executable for name in names}
            reports = measure({name: each for name, each in pythons.items() if each}, task, path, turns)
            for name, own in reports.items():
                print("| " + " | ".join([work, name, *cells(own, reports["zfit-f2f"])]) + " |", flush=True)


if __name__ == "__main__":
    main()
