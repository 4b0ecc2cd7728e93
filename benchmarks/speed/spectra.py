"""The time that `fit_spectrum` takes, beside a binned fit by hand; and what ten million events add."""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.random_spectra import random_spectrum
from benchmarks.shared.tables import print_header
from benchmarks.shared.toy_model import Toy
from benchmarks.speed.contenders.by_hand import fit_integrals


def seconds(task: Callable[[], object]) -> float:
    """Return how long a call takes."""
    began = time.perf_counter()
    task()
    return time.perf_counter() - began


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table. The fit by hand takes turns with ours, since the machine's speed drifts."""
    command_line = CommandLine(__doc__)
    command_line.add_size(
        "--spectra", "random spectra for each count, and the most turns of any row", full=30, smallest=1
    )
    n_spectra = command_line.read(arguments).spectra
    warnings.simplefilter("ignore", f2f.F2FWarning)
    rng, (expected, edges) = np.random.default_rng(1), Toy(sigma=3, b=1e5).expected()
    toy = rng.poisson(expected), edges
    events = np.repeat(edges[:-1], counts := rng.poisson(expected * 1e7 / expected.sum()))
    events += 0.5 * rng.random(counts.sum())
    tasks = {"the paper's toy, 300 bins": [partial(f2f.fit_spectrum, toy, resolution=3)] * 20}
    for count in range(4):
        spectra = [random_spectrum(rng, count) for _ in range(n_spectra)]
        tasks[f"{count} resonance{'s' * (count != 1)}, 300 bins"] = [
            partial(f2f.fit_spectrum, (rng.poisson(each.expected), each.edges), resolution=each.sigma)
            for each in spectra
        ]
    tasks["the paper's toy, 1e7 events"] = [partial(f2f.fit_spectrum, events, (50, 200), resolution=3)] * 5
    print_header("| spectrum | median seconds | fits by hand | added MB |")
    for name, calls in tasks.items():
        ours, by_hand = np.median(
            [(seconds(each), seconds(partial(fit_integrals, toy))) for each in calls[:n_spectra]], axis=0
        )
        tracemalloc.start()
        calls[0]()
        print(
            f"| {name} | {ours:.2f} | {ours / by_hand:.1f} | {tracemalloc.get_traced_memory()[1] / 1e6:.0f} |"
        )
        tracemalloc.stop()


if __name__ == "__main__":
    main()
