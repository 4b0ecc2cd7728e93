"""Resident memory and time along loops of fits and toys. It reads /proc, so it needs Linux."""

import gc
import resource
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header
from benchmarks.shared.toy_model import Toy

# isort: split
import zfit


def megabytes() -> float:
    """Return the memory that this process holds now."""
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table."""
    command_line = CommandLine(__doc__)
    command_line.add_size(
        "--fits", "fits of the warm-up; the loops have 1 to 10 times as many", full=100, smallest=1
    )
    n_fits = command_line.read(arguments).fits
    warnings.simplefilter("ignore", f2f.F2FWarning)
    toy, rng = Toy(sigma=3, b=2.4e4), np.random.default_rng(1)
    (expected, edges), truth = toy.expected(3000), toy.truth()

    def fits(background: Callable[[], zfit.interface.ZfitPDF], count: int) -> None:
        for _ in range(count):
            f2f.fit(edges[1:].repeat(rng.poisson(expected)) - 0.025, background(), resolution=3)

    def ours() -> f2f.SmoothBackground:
        return f2f.SmoothBackground((rng.uniform(50, 60), 200), 1)

    def zfit_s() -> zfit.pdf.Exponential:
        return zfit.pdf.Exponential(zfit.Parameter("slope", -0.004), zfit.Space("x", *toy.window))

    def toys(count: int) -> None:
        f2f.toy_study(
            truth, f2f.SmoothBackground(toy.window, 1), count, seed=count, resolution=3, progress=False
        )

    kept = zfit_s()
    loops = (
        ("fits, each with a new `SmoothBackground` on a new window", partial(fits, ours), 3 * n_fits),
        ("toys", toys, 10 * n_fits),
        ("fits with one `zfit.pdf.Exponential`", partial(fits, lambda: kept), 3 * n_fits),
        ("fits, each with a new `zfit.pdf.Exponential`", partial(fits, zfit_s), n_fits),
    )
    print_header(f"| work | seconds for each | MB after a warm-up of {n_fits} | MB after the work |")
    for name, work, count in loops:
        work(n_fits)
        before, began = megabytes(), time.perf_counter()
        work(count)
        seconds = (time.perf_counter() - began) / count
        print(f"| {count} {name} | {seconds:.2g} | {before:.0f} | {megabytes():.0f} |", flush=True)


if __name__ == "__main__":
    main()
