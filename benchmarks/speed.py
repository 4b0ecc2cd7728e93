"""zfit-f2f beside RooFit and a hand-written fit, on the same events. Each row runs in a process of its own.

RooFit needs an environment of its own: ``python -m venv roofit && roofit/bin/pip install --pre root numpy``.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from toy_model import Toy

PEERS = Path(__file__).parent / "peers"
CONTENDERS = {
    "zfit-f2f": ("with_f2f.py", None),
    "zfit-f2f, two processes": ("with_f2f.py", "pool"),
    "RooFit unbinned": ("with_roofit.py", None),
    "RooFit binned": ("with_roofit.py", "binned"),
    "iminuit and wofz": ("by_hand.py", None),
}
ALL_FITS = ["zfit-f2f", "RooFit unbinned", "RooFit binned", "iminuit and wofz"]
WORK = [
    ("fit, 1e4 events", "fit", 10**4, ALL_FITS),
    ("fit, 1e6 events", "fit", 10**6, ALL_FITS),
    ("fit, 1e7 events", "fit", 10**7, ["zfit-f2f", "RooFit binned"]),
    ("scan, 18 by 10", "scan", 10**4, ["zfit-f2f", "RooFit unbinned"]),
    ("100 toys of 1e4", "toys", 10**4, ["zfit-f2f", "zfit-f2f, two processes", "RooFit unbinned"]),
]


def measure(python: str, script: str, task: str, events: Path) -> dict:
    """Run one contender. Where the system allows it, all but the pool are held to one core."""
    pin = task != "pool" and hasattr(os, "sched_setaffinity")
    output = subprocess.run(
        [python, PEERS / script, task, events],
        capture_output=True,
        text=True,
        preexec_fn=(lambda: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])) if pin else None,
    )
    if output.returncode:
        raise RuntimeError(f"{script} failed:\n{output.stderr[-2000:]}")
    return json.loads(output.stdout.splitlines()[-1])


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--roofit", metavar="PYTHON", help="a Python that imports ROOT; without it RooFit is left out"
    )
    roofit, rng = parser.parse_args().roofit, np.random.default_rng(1)
    expected, edges = Toy(sigma=3).expected(3000)
    print(
        "| work | contender | seconds | over ours | m | gamma | peak MB | added MB | import (s) | "
        "warm-up (s) |\n" + "|---" * 10 + "|"
    )
    with tempfile.TemporaryDirectory() as folder:
        for work, task, size, names in WORK:
            path, seconds = Path(folder) / f"{size}.npy", []
            if not path.exists():
                np.save(
                    path,
                    np.interp(rng.random(size), np.append(0, np.cumsum(expected)) / expected.sum(), edges),
                )
            for name in names:
                script, own_task = CONTENDERS[name]
                python = roofit if "roofit" in script else sys.executable
                if python:
                    found = measure(python, script, own_task or task, path)
                    seconds.append(found["seconds"])
                    values = [f"{v:.3f} +- {e:.3f}" for v, e in np.reshape(found["values"], (-1, 2))] or [
                        "",
                        "",
                    ]
                    cells = [work, name, f"{seconds[-1]:.3g}", f"{seconds[-1] / seconds[0]:.3g}", *values]
                    cells += [
                        f"{found['peak']:.0f}",
                        f"{found['added']:.0f}",
                        f"{found['import']:.1f}",
                        f"{found['first']:.1f}",
                    ]
                    print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
