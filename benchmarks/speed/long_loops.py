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

# isort: split
import zfit
from toy_model import Toy


def megabytes() -> float:
    """Return the memory that this process holds now."""
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def main() -> None:
    """Print a Markdown table."""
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
        ("fits, each with a new `SmoothBackground` on a new window", partial(fits, ours), 300),
        ("toys", toys, 1000),
        ("fits with one `zfit.pdf.Exponential`", partial(fits, lambda: kept), 300),
        ("fits, each with a new `zfit.pdf.Exponential`", partial(fits, zfit_s), 100),
    )
    print("| work | seconds for each | MB after a warm-up of 100 | MB after the work |\n|---|---|---|---|")
    for name, work, count in loops:
        work(100)
        before, began = megabytes(), time.perf_counter()
        work(count)
        seconds = (time.perf_counter() - began) / count
        print(f"| {count} {name} | {seconds:.2g} | {before:.0f} | {megabytes():.0f} |", flush=True)


if __name__ == "__main__":
    main()
