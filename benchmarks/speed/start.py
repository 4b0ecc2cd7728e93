"""What a new process pays for its first spectrum, and how the cost of points grows with their number."""

import subprocess
import sys
import time
import warnings

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.processes import REPOSITORY

FIRST_FIT = """
import sys
import numpy as np
import zfit_f2f as f2f
from benchmarks.shared.processes import peak_megabytes
edges = np.linspace(50, 200, 301)
x = edges[1:]
counts = np.random.default_rng(0).poisson(2000 * np.exp(-x / 80) + 3000 / ((x - 120) ** 2 + 9))
f2f.fit_spectrum((counts, edges), resolution=2)
print(peak_megabytes(), "tensorflow" in sys.modules)
"""
SIZES = 500, 5000, 50_000


def points(size: int, seed: int) -> f2f.Points:
    """Return a peak on a slope, with the same significance whatever the size."""
    x, error = np.linspace(2, 3, size), (size / 500) ** 0.5
    y = 10 + 2 * x + 5 * 0.1**2 / ((x**2 - 2.5**2) ** 2 + 0.1**2)
    return f2f.Points(x, np.random.default_rng(seed).normal(y, error), error)


def main(arguments: list[str] | None = None) -> None:
    """Print the median times."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--turns", "turns", full=5, smallest=1)
    options = command_line.read(arguments)
    warnings.simplefilter("ignore", f2f.F2FWarning)
    starts, seconds = [], {size: [] for size in SIZES}
    for turn in range(options.turns):
        began = time.perf_counter()
        said = subprocess.check_output([sys.executable, "-c", FIRST_FIT], cwd=REPOSITORY)
        starts.append(time.perf_counter() - began)
        for size in SIZES:
            began = time.perf_counter()
            f2f.fit_spectrum(points(size, turn))
            seconds[size].append(time.perf_counter() - began)
    megabytes, has_tensorflow = said.decode().split()
    print(
        f"A new process: {np.median(starts):.2f} s, {float(megabytes):.0f} MB; TensorFlow: {has_tensorflow}"
    )
    for size in SIZES:
        print(f"{size} points: {np.median(seconds[size]):.2f} s")


if __name__ == "__main__":
    main()
