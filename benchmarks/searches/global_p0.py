"""`Scan.global_p0` against plain toys and against its own scatter, from 2 to 8 sigma, and its time."""

import argparse
import dataclasses
import time
import warnings

import numpy as np
from toy_model import Toy

import zfit_f2f as f2f
from zfit_f2f._fit.scanning.linearised import BinnedSearch

THRESHOLDS = 15, 21, 25, 40, 78
MASSES, WIDTHS = np.linspace(60, 190, 40), [0, 5, 15]


def plain_toys(found: f2f.Scan, n_toys: int, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """Return how many unweighted toys of the background reach each threshold, and how many failed."""
    model, reached, failed = found._measurement.global_p0.model, np.zeros(len(THRESHOLDS), int), 0
    for _ in range(n_toys // 1000):
        counts = rng.poisson(model.level, (1000, model.n_bins)).astype(float)
        for index, q in enumerate(THRESHOLDS):
            if len(counts):
                outcomes = BinnedSearch(model, counts, np.zeros((len(counts), 0))).reaches(q)
                counts, failed = counts[outcomes != 0], failed + np.isnan(outcomes).sum()
                reached[index] += len(counts)
    return reached, failed


def rows(events: float, n_plain: int, n_seeds: int) -> None:
    """Print the rows for a spectrum of about so many events."""
    rng, toy = np.random.default_rng(1), Toy(ratio=0, sigma=2)
    expected, edges = toy.expected(150)
    data, background = (
        (rng.poisson(expected * events / expected.sum()), edges),
        f2f.SmoothBackground(toy.window, 1),
    )
    seconds = []
    for _ in range(6):
        start = time.process_time()
        found = f2f.scan(
            data, background, MASSES, WIDTHS, resolution=toy.sigma, envelope=False, progress=False
        )
        seconds.append(time.process_time() - start)
    reached, failed = plain_toys(found, n_plain, rng)
    for q, count in zip(THRESHOLDS, reached, strict=True):
        there, start = dataclasses.replace(found, q=np.full(found.q.shape, q)), time.process_time()
        results = [there.global_p0(1000, seed=rng) for _ in range(n_seeds)]
        scans = (time.process_time() - start) / n_seeds / np.median(seconds)
        (values, errors), sigma = np.transpose(results), np.mean([each.significance for each in results])
        mean, scatter = values.mean(), values.std(ddof=1)
        plain = f"{count / n_plain:.2e} +- {count**-0.5:.0%}" if count else ""
        print(
            f"| {events:,.0f} | {q} | {sigma:.1f} | {plain} "
            f"| {mean:.2e} +- {scatter / mean / n_seeds**0.5:.0%} | {np.mean(errors**2) ** 0.5 / mean:.1%} "
            f"| {(errors / values).max():.1%} | {scatter / mean:.1%} | {scans:.0f} |",
            flush=True,
        )
    if failed:
        print(f"{failed} plain toys failed.")


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plain", type=int, default=100_000)
    parser.add_argument("--seeds", type=int, default=12)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "At .* too few events", f2f.F2FWarning)
    print(
        "| events | q | sigma | plain toys | our mean | its error | at most | its scatter | time in scans |"
    )
    print("|---" * 9 + "|")
    for events in (15_000, 75):
        rows(events, arguments.plain, arguments.seeds)


if __name__ == "__main__":
    main()
