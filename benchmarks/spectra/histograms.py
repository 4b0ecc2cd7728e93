"""The blind challenge: `fit_spectrum` on random spectra, beside the same search on a fixed degree."""

from __future__ import annotations

import argparse
import collections
import multiprocessing
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from random_spectra import random_spectrum

import zfit_f2f as f2f

# isort: split
import zfit

# Each study: the numbers of resonances that it cycles through, and how its spectra differ from the usual.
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
HEADER = (
    "| spectra | number | count right | m covers | gamma covers | values 3 errors off, unwarned | "
    "spectra wrong, unwarned | right ones with no warning | median seconds |"
)


class Outcome(NamedTuple):
    """One fit. `pulls` has a row of mass and width for each resonance, if the count is right."""

    count: int
    found: int
    pulls: np.ndarray
    warnings: tuple[str, ...]
    seconds: float

    @classmethod
    def of(cls, result: f2f.SpectrumFit, poles: np.ndarray, seconds: float) -> Outcome:
        """Compare a result with the true masses and widths."""
        fitted = np.reshape([[r.m, r.gamma] for r in result.resonances], (-1, 2, 2))
        pulls = (
            (fitted[..., 0] - poles[:, :2]) / fitted[..., 1]
            if len(fitted) == len(poles)
            else np.zeros((0, 2))
        )
        return cls(len(poles), len(fitted), pulls, result.warnings, seconds)

    @property
    def is_right(self) -> bool:
        """Whether the count is right, and no value is over three errors off."""
        return self.found == self.count and bool((np.abs(self.pulls) <= 3).all())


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
        weights = np.where(np.arange(counts.size) < counts.size / 3, 10.0, 1.0)
        kept, space = (
            rng.poisson(truth.expected / weights),
            zfit.Space("x", *window).with_binning(counts.size),
        )
        data = zfit.data.BinnedData.from_tensor(space, weights * kept, variances=weights**2 * kept)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        return bool(f2f.fit_spectrum(data, window, resolution=truth.sigma, **options).resonances)


def row(name: str, outcomes: list[Outcome]) -> str:
    """Return a row of the table. A fit with no errors covers nothing."""
    pulls = np.abs(np.concatenate([each.pulls for each in outcomes]))
    quiet = np.abs(np.concatenate([each.pulls * (not each.warnings) for each in outcomes]))
    shares = [
        np.mean([each.found == each.count for each in outcomes]),
        *((pulls < 1).mean(axis=0) if pulls.size else [np.nan] * 2),
        np.mean(quiet > 3) if pulls.size else np.nan,
        np.mean([not (each.is_right or each.warnings) for each in outcomes]),
        np.mean([not each.warnings for each in outcomes if each.is_right] or [np.nan]),
    ]
    cells = ["" if np.isnan(each) else f"{each:.1%}" for each in shares]
    seconds = np.median([each.seconds for each in outcomes])
    return f"| {name} | {len(outcomes)} | {' | '.join(cells)} | {seconds:.2f} |"


def main() -> None:
    """Print Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["blind", "fixed", "beyond", "false-alarm"])
    parser.add_argument("--spectra", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    with ProcessPoolExecutor(given.workers, multiprocessing.get_context("spawn")) as pool:

        def run(counts: tuple[int, ...], spectra: dict[str, Any], **options: Any) -> list[Outcome]:
            job = partial(outcome, seed=given.seed, counts=counts, spectra=spectra, **options)
            return list(pool.map(job, range(given.spectra), chunksize=10))

        if given.study == "false-alarm":
            print("| background alone | spectra | false_alarm | given a resonance |\n|---|---|---|---|")
            for kind, chance, size in FALSE_ALARMS:
                job, number = (
                    partial(is_false_alarm, seed=given.seed, kind=kind, chance=chance),
                    round(size * given.spectra),
                )
                share = np.mean(list(pool.map(job, range(number), chunksize=10)))
                print(
                    f"| {kind} | {number} | {chance} | {share:.4f} +- "
                    f"{np.sqrt(share * (1 - share) / number):.4f} |",
                    flush=True,
                )
            return
        print(HEADER + "\n" + "|---" * 9 + "|")
        if given.study == "blind":
            outcomes = run((0, 1, 2, 3), {})
            print(row("all", outcomes))
            for count in range(4):
                print(row(f"{count} resonances", [each for each in outcomes if each.count == count]))
            kinds = collections.Counter(
                re.sub(r"-?\d[\d.e+-]*", "#", w)[:70] for each in outcomes for w in each.warnings
            )
            print("", *(f"{number} warnings: {kind}" for kind, number in kinds.most_common()), sep="\n")
            print(f"Mean time: {np.mean([each.seconds for each in outcomes]):.2f} s")
        for degree in (1, 2, 3, 5) if given.study == "fixed" else ():
            print(row(f"degree {degree}, count given", run((1, 2, 3), {}, background=degree)), flush=True)
        for name, (counts, spectra) in BEYOND.items() if given.study == "beyond" else ():
            print(row(name, run(counts, spectra)), flush=True)


if __name__ == "__main__":
    main()
