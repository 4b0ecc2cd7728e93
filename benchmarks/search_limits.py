"""`Scan.limits`: against hepstats, how often they cover, and their time."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import zfit_f2f as f2f

# isort: split
import zfit
from hepstats.hypotests import UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.parameters import POI, POIarray

OBS = zfit.Space("x", 50, 200)
EDGES = np.linspace(50, 200, 151)
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2
FALLING = np.exp(-CENTRES / 200) / np.exp(-CENTRES / 200).sum()
M, GAMMA, SIGMA = 125, 4, 2
LINE, FLAT = f2f.SmoothBackground(OBS, 1), f2f.SmoothBackground(OBS, 0)
RNG = np.random.default_rng(1)


def scan(
    data: Any, background: Any, masses: Any = M, widths: Any = GAMMA, envelope: bool = False
) -> f2f.Scan:
    """Return a scan, by default of one point."""
    return f2f.scan(data, background, masses, widths, resolution=SIGMA, envelope=envelope, progress=False)


def events_of(expected: np.ndarray) -> np.ndarray:
    """Return events, flat within each bin."""
    counts = RNG.poisson(expected)
    return EDGES[:-1].repeat(counts) + RNG.random(counts.sum())


def with_hepstats() -> None:
    """Print hepstats' CLs at our six limits, for 3000 events with the envelope."""
    print(
        "| m | gamma | phase | our limit | hepstats' CLs there | at our five expected limits |\n"
        + "|---" * 6
        + "|"
    )
    x, minuit = events_of(3000 * FALLING), zfit.minimize.Minuit(gradient="zfit")
    m, gamma, phase = (zfit.Parameter(name, 1.0, floating=False) for name in ("m", "gamma", "phase"))
    strength, background = zfit.Parameter("strength", 1.0, 0, 1000, stepsize=10), f2f.SmoothBackground(OBS, 1)
    for point in (80, 1, 0), (125, 10, np.pi / 2), (170, 4, np.pi):
        ours = scan(x, background, *point[:2], envelope=True).limits(point[2])
        zfit.param.set_values([m, gamma, phase, strength], [*point, 1.0])
        signal = f2f.FourierEffectiveSignal.from_polar(
            m, gamma, strength, phase, OBS, resolution=SIGMA, envelope=background
        )
        best = minuit.minimize(zfit.loss.ExtendedUnbinnedNLL(f2f.F2FTotalPDF(signal, background), x))
        tested = POIarray(strength, [ours.observed.item(), *ours.expected.ravel()])
        calculator = AsymptoticCalculator(best, minuit, asimov_bins=300)
        cls = UpperLimit(calculator, tested, POI(strength, 0), qtilde=True).pvalues()
        names = "cls", "expected_m2", "expected_m1", "expected", "expected_p1", "expected_p2"
        observed, *expected = (cls[name][at] for at, name in enumerate(names))
        print(
            f"| {point[0]} | {point[1]} | {point[2]:.2f} | {ours.observed.item():.1f} | {observed:.4f} "
            f"| {min(expected):.4f} to {max(expected):.4f} |",
            flush=True,
        )


def plain(events: float) -> Callable:
    """Return what makes a histogram of so many events and a signal, with its background."""
    return lambda signal: ((RNG.poisson(np.maximum(events * FALLING + signal, 0)), EDGES), LINE)


def nearly_empty(signal: np.ndarray) -> tuple:
    """Return a histogram with next to no background. One far event keeps it from being empty."""
    counts = RNG.poisson(0.1 / 150 + signal)
    counts[0] += 1
    return (counts, EDGES), f2f.SmoothBackground(OBS, 0, extended=0.1)


def with_template(signal: np.ndarray) -> tuple:
    """Return a histogram, and a template from a simulation of the same size."""
    return plain(15_000)(signal)[0], f2f.TemplateBackground((RNG.poisson(15_000 * FALLING), EDGES), OBS)


def weighted(signal: np.ndarray) -> tuple:
    """Return events whose weights scatter, and grow tenfold across the window."""
    x = events_of((15_000 * FALLING + signal) / 10 ** ((CENTRES - 50) / 150))
    return zfit.Data(x, obs=OBS, weights=10 ** ((x // 1 - 49.5) / 150) * RNG.exponential(1, x.size)), LINE


def cancelling(signal: np.ndarray) -> tuple:
    """Return a spectrum from which another, nearly as large, is subtracted."""
    added, taken = events_of(105 + signal), events_of(100 + 0 * signal)
    weights = np.repeat([1.0, -1.0], [added.size, taken.size])
    return zfit.Data(np.append(added, taken), obs=OBS, weights=weights), FLAT


def coverage(name: str, make: Callable, phase: float | None, n_toys: int, **options: Any) -> None:
    """Inject the median expected limit and that at +2 sigma, and count the toys that do not exclude them."""
    true = 2.0 if phase is None else phase
    # A background that is large enough to make the total positive is taken away again.
    flat = f2f.SmoothBackground(OBS, 0, extended=150.0)
    total = f2f.F2FTotalPDF(
        f2f.FourierEffectiveSignal.from_polar(M, GAMMA, 1, true, OBS, resolution=SIGMA), flat
    )
    shape = np.asarray(total.ext_pdf(CENTRES)) - 1
    expected = np.median(
        [scan(*make(0 * shape)).limits(phase, **options).expected.ravel() for _ in range(15)], axis=0
    )
    cells, flagged, failed = [], 0, 0
    for strength in expected[[2, 4]]:
        toys = [scan(*make(strength * shape)).limits(phase, **options) for _ in range(n_toys)]
        covered = np.mean([each.observed.item() >= strength for each in toys])
        flagged, failed = (
            flagged + sum(each.sparse.item() for each in toys),
            failed + sum(not each.valid.item() for each in toys),
        )
        cells.append(f"{strength:.3g} | {covered:.1%} +- {(covered * (1 - covered) / n_toys) ** 0.5:.1%}")
    print(f"| {name} | {' | '.join(cells)} | {flagged / n_toys / 2:.0%} | {failed} |", flush=True)


def speed() -> None:
    """Print the time of limits in units of that of their scan."""
    counts, edges = f2f.datasets.atlas_dilepton("ee")
    grid, x = (np.linspace(60, 190, 40), [0, 5, 15]), events_of(15_000 * FALLING)
    many, few, template = plain(15_000)(0), plain(75)(0), with_template(0 * FALLING)
    quartic, relative = (
        f2f.SmoothBackground((edges[9], edges[79]), 4, log=True),
        f2f.RelativeResolution(0.012),
    )
    searches = {
        "15,000 events in bins": lambda: scan(*many, *grid),
        "the same unbinned, with the envelope": lambda: scan(x, LINE, *grid, envelope=True),
        "the same in bins, with a template": lambda: scan(*template, *grid),
        "75 events": lambda: scan(*few, *grid),
        "ATLAS dielectrons": lambda: f2f.scan(
            (counts, edges),
            quartic,
            np.geomspace(350, 2700, 60),
            [4, 23, 76],
            resolution=relative,
            progress=False,
        ),
    }

    def seconds(call: Callable, *arguments: Any, repeats: int = 3) -> float:
        start = time.process_time()
        for _ in range(repeats):
            call(*arguments)
        return (time.process_time() - start) / repeats

    print("| data | phase 0 | pi/2 | pi | None |\n" + "|---" * 5 + "|")
    for name, search in searches.items():
        found, unit = search(), seconds(search, repeats=5)
        times = [seconds(found.limits, phase) for phase in (0, np.pi / 2, np.pi)]
        times.append(seconds(found.limits, None, repeats=1))
        print(f"| {name} | " + " | ".join(f"{each / unit:.1f}" for each in times) + " |", flush=True)


def main() -> None:
    """Print Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=600)
    parser.add_argument("--only", choices=["hepstats", "coverage", "speed"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # flags and failures are counted
    if arguments.only in (None, "hepstats"):
        with_hepstats()
    if arguments.only in (None, "coverage"):
        print("\n| data | median limit | covered | +2 sigma limit | covered | from toys | failed |")
        print("|---" * 7 + "|")
        for name, make, phase, share in (
            ("15,000 events, a peak", plain(15_000), 0, 1),
            ("15,000 events, a dip", plain(15_000), np.pi, 1),
            ("15,000 events, any phase", plain(15_000), None, 0.3),
            ("with a template", with_template, 0, 0.4),
            ("with weights", weighted, 0, 0.4),
            ("with weights that cancel", cancelling, 0, 0.3),
            ("1,000,000 events, a peak", plain(1e6), 0, 1),
            ("1500 events, a peak", plain(1500), 0, 2),
            ("600 events, a dip", plain(600), np.pi, 0.3),
            ("200 events, a peak", plain(200), 0, 1),
            ("20 events, a peak", plain(20), 0, 0.5),
            ("a known background of 0.1 events", nearly_empty, 0, 0.5),
        ):
            coverage(name, make, phase, round(share * arguments.toys), n_toys=400, seed=RNG)
    if arguments.only in (None, "speed"):
        print()
        speed()


if __name__ == "__main__":
    main()
