"""Resident memory along 500 fits and along 2000 toys. It reads /proc, so it needs Linux."""

import gc
import resource
import warnings
from pathlib import Path

import numpy as np
from toy_model import Toy

import zfit_f2f as f2f


def megabytes() -> float:
    """Return the memory that this process holds now."""
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def main() -> None:
    """Print a Markdown table."""
    warnings.simplefilter("ignore", f2f.F2FWarning)
    toy, rng = Toy(sigma=3, b=2.4e4), np.random.default_rng(1)
    (expected, edges), truth = toy.expected(3000), toy.truth()

    def fits(count: int) -> None:
        for _ in range(count):
            f2f.fit(
                edges[1:].repeat(rng.poisson(expected)) - 0.025,
                f2f.SmoothBackground(toy.window, 1),
                resolution=3,
            )

    def toys(count: int) -> None:
        f2f.toy_study(
            truth, f2f.SmoothBackground(toy.window, 1), count, seed=count, resolution=3, progress=False
        )

    print("| work | MB after a warm-up of 50 | MB after the work |\n|---|---|---|")
    for name, work, count in (("fits, each with a new background", fits, 500), ("toys", toys, 2000)):
        work(50)
        before = megabytes()
        work(count)
        print(f"| {count} {name} | {before:.0f} | {megabytes():.0f} |", flush=True)


if __name__ == "__main__":
    main()
