"""How the time of a fit grows with its bins and its channels. The sizes take turns."""

import time
import warnings

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header
from benchmarks.shared.toy_model import Toy

SIZES = [(300, 1), (3000, 1), (30_000, 1), (300, 3), (300, 10), (300, 30), (300, 50)]


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--turns", "turns after the one that warms up", full=5, smallest=1)
    options = command_line.read(arguments)
    warnings.simplefilter("ignore", f2f.F2FWarning)
    toy, rng, seconds = Toy(sigma=3), np.random.default_rng(1), {size: [] for size in SIZES}
    for _ in range(options.turns + 1):
        for bins, channels in SIZES:
            expected, edges = toy.expected(bins)
            data = [f2f.Channel((rng.poisson(expected), edges)) for _ in range(channels)]
            began = time.perf_counter()
            f2f.fit(data, 1, resolution=3.0)
            seconds[bins, channels].append(time.perf_counter() - began)
    print_header("| bins | channels | milliseconds | over the first |")
    for (bins, channels), times in seconds.items():
        ratio = np.median(np.divide(times, seconds[SIZES[0]])[1:])
        print(f"| {bins} | {channels} | {1e3 * np.median(times[1:]):.3g} | {ratio:.3g} |")


if __name__ == "__main__":
    main()
