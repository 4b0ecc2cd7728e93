"""`Scan.global_p0` against plain toys and against its own scatter, from 2 to 8 sigma, and its time."""

import dataclasses
import time
import warnings

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header
from benchmarks.shared.toy_model import Toy
from zfit_f2f._fit.scanning.linearised import BinnedSearch

THRESHOLDS = 15, 21, 25, 40, 78
MASSES, WIDTHS = np.linspace(60, 190, 40), [0, 5, 15]


def plain_toys(found: f2f.Scan, n_toys: int, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """Return how many unweighted toys of the background reach each threshold, and how many failed."""
    model, reached, failed = found._measurement.global_p0.model, np.zeros(len(THRESHOLDS), int), 0
    batch = min(n_toys, 1000)
    for _ in range(n_toys // batch):
        counts = rng.poisson(model.level, (batch, model.n_bins)).astype(float)
        for index, q in enumerate(THRESHOLDS):
            if len(counts):
                outcomes = BinnedSearch(model, counts, np.zeros((len(counts), 0))).reaches(q)
                counts, failed = counts[outcomes != 0], failed + np.isnan(outcomes).sum()
                reached[index] += len(counts)
    return reached, failed


def rows(events: float, n_plain: int, n_seeds: int, p0_toys: int) -> None:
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
        results = [there.global_p0(p0_toys, seed=rng) for _ in range(n_seeds)]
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


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table."""
    command_line = CommandLine(__doc__)
    command_line.add_size(
        "--plain", "plain toys: at most 1000, or whole thousands", full=100_000, smallest=20
    )
    command_line.add_size("--seeds", "calls of `global_p0` for each row", full=12, smallest=2)
    command_line.add_size("--p0-toys", "toys for each of those calls", full=1000, smallest=10)
    options = command_line.read(arguments)
    warnings.filterwarnings("ignore", "At .* too few events", f2f.F2FWarning)
    print_header(
        "| events | q | sigma | plain toys | our mean | its error | at most | its scatter | time in scans |"
    )
    for events in (15_000,) if options.smallest else (15_000, 75):
        rows(events, options.plain, options.seeds, options.p0_toys)


if __name__ == "__main__":
    main()
