"""How the time of a fit grows with its bins and its channels. The sizes take turns."""

import time
import warnings

import numpy as np
from toy_model import Toy

import zfit_f2f as f2f
from zfit_f2f._diagnostics.verdict import judge
from zfit_f2f._engine.problem import Problem
from zfit_f2f._engine.setup import FitArguments
from zfit_f2f._engine.start import solve
from zfit_f2f._input.data.reading import read_data

SIZES = [(300, 1), (3000, 1), (30_000, 1), (300, 3), (300, 10), (300, 30), (300, 100)]
TURNS = 5


def main() -> None:
    """Print a Markdown table."""
    warnings.simplefilter("ignore", f2f.F2FWarning)
    toy, rng, seconds = Toy(sigma=3), np.random.default_rng(1), {size: [] for size in SIZES}
    for _ in range(TURNS + 1):
        for bins, channels in SIZES:
            expected, edges = toy.expected(bins)
            histograms = [(rng.poisson(expected), edges) for _ in range(channels)]
            arguments = [FitArguments(f2f.SmoothBackground(toy.window, 1), 3.0) for _ in histograms]
            began = time.perf_counter()
            # No public function takes several channels, so this does what `fit` does.
            poles, setups = zip(*(each.read() for each in arguments), strict=True)
            data = [read_data(each, setups[0].background.window) for each in histograms]
            judge(solve(Problem(poles[:1], setups, data)))
            seconds[bins, channels].append(time.perf_counter() - began)
    print("| bins | channels | milliseconds | over the first |\n|---|---|---|---|")
    for (bins, channels), times in seconds.items():
        ratio = np.median(np.divide(times, seconds[SIZES[0]])[1:])
        print(f"| {bins} | {channels} | {1e3 * np.median(times[1:]):.3g} | {ratio:.3g} |")


if __name__ == "__main__":
    main()
