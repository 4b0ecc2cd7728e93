"""`fit_spectrum` on random histograms, of which it is told only the resolution.

blind        0 to 3 clear resonances, whose count and background the fit must find
fixed        1 to 3 resonances, with the count given and the background's degree held
beyond       resonances that are weaker, closer, more numerous or wider
false-alarm  background alone
"""

from __future__ import annotations

import time
import warnings
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.outcomes import HEADER, Outcome, print_warnings, row
from benchmarks.shared.processes import new_processes
from benchmarks.shared.random_spectra import random_spectrum
from benchmarks.shared.tables import print_header

STUDIES = "blind", "fixed", "beyond", "false-alarm"
# Each row of "beyond": the numbers of resonances that it cycles through, and how its spectra differ.
BEYOND: dict[str, tuple[tuple[int, ...], dict[str, Any]]] = {
    "4 to 7 sigma": ((1, 2), {"significances": (4, 7)}),
    "two that overlap, 0.3 to 1.5 widths apart": ((2,), {"apart": (0.3, 1.5)}),
    "200 events, 5 to 10 sigma": ((0, 1), {"events": (200, 200), "significances": (5, 10)}),
    "5 to 8 resonances": ((5, 6, 7, 8), {"widths": (0.008, 0.025)}),
    "widths of 6% to 15% of the window": ((1, 2), {"widths": (0.06, 0.15)}),
}
# The form of the data, `false_alarm`, and how many times the usual number of spectra.
FALSE_ALARMS = [
    ("300 bins", 0.01, 2.5),
    ("300 bins", 0.1, 1),
    *(
        (kind, 0.1, 0.3)
        for kind in (
            "three channels",
            "weights of 10 in the lower third",
            "30,000 events, unbinned",
            "200 events",
        )
    ),
]


def outcome(
    index: int, seed: int, counts: tuple[int, ...], spectra: dict[str, Any], **options: Any
) -> Outcome:
    """Draw one spectrum and fit it, knowing only its resolution."""
    rng, count = np.random.default_rng([seed, index]), counts[index % len(counts)]
    truth = random_spectrum(rng, count, **spectra)
    data, start = (rng.poisson(truth.expected), truth.edges), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)  # the result keeps them
        if options.get("background") is not None:
            options["resonances"] = count
        result = f2f.fit_spectrum(data, resolution=truth.sigma, **options)
    return Outcome.of(result, truth.poles, time.perf_counter() - start)


def is_false_alarm(index: int, seed: int, kind: str, chance: float) -> bool:
    """Tell whether background alone, in one of several forms, is given a resonance."""
    rng, options = np.random.default_rng([seed, index]), {"false_alarm": chance}
    events = {"200 events": (200, 200), "30,000 events, unbinned": (3e4, 3e4)}.get(kind, (3e4, 3e6))
    truth = random_spectrum(rng, 0, events=events, bins=3000 if kind.endswith("unbinned") else 300)
    counts, edges, window = rng.poisson(truth.expected), truth.edges, truth.edges[[0, -1]]
    data: Any = counts, edges
    if kind.endswith(("events", "unbinned")):
        data = np.repeat(edges[:-1], counts) + (edges[1] - edges[0]) * rng.random(counts.sum())
    elif kind == "three channels":
        others = [random_spectrum(rng, 0) for _ in range(2)]
        data = [f2f.Channel(data)] + [
            f2f.Channel(
                (rng.poisson(each.expected), edges),
                resolution=each.sigma * np.ptp(edges) / np.ptp(each.edges),
            )
            for each in others
        ]
    elif kind == "weights of 10 in the lower third":
        import zfit  # only here, so that the workers of the other studies need not load TensorFlow

        weights = np.where(np.arange(counts.size) < counts.size / 3, 10.0, 1.0)
        kept, space = (
            rng.poisson(truth.expected / weights),
            zfit.Space("x", *window).with_binning(counts.size),
        )
        data = zfit.data.BinnedData.from_tensor(space, weights * kept, variances=weights**2 * kept)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        return bool(f2f.fit_spectrum(data, window, resolution=truth.sigma, **options).resonances)


def print_false_alarms(pool: Executor, n_spectra: int, seed: int) -> None:
    """Print how often background alone is given a resonance."""
    print_header("| background alone | spectra | false_alarm | given a resonance |")
    for kind, chance, size in FALSE_ALARMS:
        job = partial(is_false_alarm, seed=seed, kind=kind, chance=chance)
        number = round(size * n_spectra)
        share = np.mean(list(pool.map(job, range(number), chunksize=10)))
        error = np.sqrt(share * (1 - share) / number)
        print(f"| {kind} | {number} | {chance} | {share:.4f} +- {error:.4f} |", flush=True)


def print_study(study: str, pool: Executor, n_spectra: int, seed: int) -> None:
    """Print the table of one of the `STUDIES`."""

    def run(counts: tuple[int, ...], spectra: dict[str, Any], **options: Any) -> list[Outcome]:
        job = partial(outcome, seed=seed, counts=counts, spectra=spectra, **options)
        return list(pool.map(job, range(n_spectra), chunksize=10))

    if study == "false-alarm":
        print_false_alarms(pool, n_spectra, seed)
        return
    print_header(HEADER)
    if study == "blind":
        outcomes = run((0, 1, 2, 3), {})
        print(row("all", outcomes))
        for count in range(min(4, n_spectra)):
            print(row(f"{count} resonances", [each for each in outcomes if each.count == count]))
        print_warnings(outcomes)
        print(f"Mean time: {np.mean([each.seconds for each in outcomes]):.2f} s")
    elif study == "fixed":
        for degree in 1, 2, 3, 5:
            print(row(f"degree {degree}, count given", run((1, 2, 3), {}, background=degree)), flush=True)
    else:
        for name, (counts, spectra) in BEYOND.items():
            print(row(name, run(counts, spectra)), flush=True)


def main(arguments: list[str] | None = None) -> None:
    """Print Markdown tables."""
    command_line = CommandLine(__doc__)
    command_line.add_argument("--only", choices=STUDIES)
    command_line.add_size("--spectra", "spectra for each row", full=2000, smallest=2)
    command_line.add_size("--workers", "processes that share the fits", full=2, smallest=0)
    command_line.add_argument("--seed", type=int, default=2027)
    options = command_line.read(arguments)
    with new_processes(options.workers) as pool:
        for study in [options.only] if options.only else STUDIES:
            print_study(study, pool, options.spectra, options.seed)
            print()


if __name__ == "__main__":
    main()
