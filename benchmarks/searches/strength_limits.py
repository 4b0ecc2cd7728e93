"""`Scan.limits`: how often they cover, and against hepstats."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header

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
# The mass, width and phase at which hepstats checks our limits.
HEPSTATS_POINTS = [(80, 1, 0), (125, 10, np.pi / 2), (170, 4, np.pi)]
LINE, FLAT = f2f.SmoothBackground(OBS, 1), f2f.SmoothBackground(OBS, 0)
RNG = np.random.default_rng(1)


def scan(data: Any, background: Any, options: Any = (), masses: Any = M, widths: Any = GAMMA) -> f2f.Scan:
    """Return a scan, by default of one point."""
    options = {"resolution": SIGMA, "envelope": False, "progress": False} | dict(options)
    return f2f.scan(data, background, masses, widths, **options)


def events_of(expected: np.ndarray) -> np.ndarray:
    """Return events, flat within each bin."""
    counts = RNG.poisson(expected)
    return EDGES[:-1].repeat(counts) + RNG.random(counts.sum())


def with_hepstats(points: list[tuple[float, float, float]]) -> None:
    """Print hepstats' CLs at our six limits, for 3000 events with the envelope."""
    print_header("| m | gamma | phase | our limit | hepstats' CLs there | at our five expected limits |")
    x, minuit = events_of(3000 * FALLING), zfit.minimize.Minuit(gradient="zfit")
    m, gamma, phase = (zfit.Parameter(name, 1.0, floating=False) for name in ("m", "gamma", "phase"))
    strength, background = zfit.Parameter("strength", 1.0, 0, 1000, stepsize=10), f2f.SmoothBackground(OBS, 1)
    for point in points:
        ours = scan(x, background, {"envelope": True}, *point[:2]).limits(point[2])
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


def empty_tail(signal: np.ndarray) -> tuple:
    """Return 3000 events that fall so steeply that none is expected near the signal."""
    return (RNG.poisson(600 * np.exp((50 - CENTRES) / 5) + signal), EDGES), LINE, {"interference": False}


def no_background(signal: np.ndarray) -> tuple:
    """Return the signal alone, over a background that is fitted all the same."""
    return (RNG.poisson(signal), EDGES), FLAT


def uncertain(events: float) -> Callable:
    """Return what makes two channels, with a luminosity that is measured to 5% and efficiencies to 15%."""
    sources = [zfit.Parameter(name, 1.0) for name in ("luminosity", "efficiency 0", "efficiency 1")]
    errors = np.array([0.05, 0.15, 0.15])

    def make(signal: np.ndarray) -> tuple:
        channels = [
            f2f.Channel(plain(events / 2)(share * signal)[0], factor=[share, sources[0], efficiency])
            for share, efficiency in zip((0.6, 0.4), sources[1:], strict=True)
        ]
        measured = zfit.constraint.GaussianConstraint(sources, RNG.normal(1, errors), sigma=errors)
        return channels, 1, {"constraints": measured, "interference": False}

    return make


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


def coverage(
    name: str,
    make: Callable,
    phase: float | None,
    size: int,
    strength: float | None = None,
    *,
    n_trials: int,
    n_toys: int,
) -> None:
    """Inject a signal, by default at the +2 sigma limit, and count the experiments that do not exclude it."""
    true, start = 2.0 if phase is None else phase, time.process_time()
    # A background that is large enough to make the total positive is taken away again.
    signal = f2f.FourierEffectiveSignal.from_polar(M, GAMMA, 1, true, OBS, resolution=SIGMA)
    total = f2f.F2FTotalPDF(signal, f2f.SmoothBackground(OBS, 0, extended=150.0))
    shape = np.asarray(total.ext_pdf(CENTRES)) - 1

    def limits(strength: float) -> f2f.StrengthLimits:
        return scan(*make(strength * shape)).limits(phase, n_toys=n_toys, seed=RNG)

    strength = strength or np.median([limits(0).expected[4] for _ in range(n_trials)])
    found = [limits(strength) for _ in range(size)]
    covered = np.mean([each.observed.item() >= strength for each in found])
    print(
        f"| {name} | {strength:.3g} | {size} | {covered:.1%} +- {(0.95 * 0.05 / size) ** 0.5:.1%} "
        f"| {np.mean([each.sparse for each in found]):.0%} | {sum(not each.valid.item() for each in found)} "
        f"| {time.process_time() - start:.0f} |",
        flush=True,
    )


def main(arguments: list[str] | None = None) -> None:
    """Print Markdown tables."""
    command_line = CommandLine(__doc__)
    command_line.add_size(
        "--experiments", "experiments for a row, times that row's share", full=500, smallest=1
    )
    command_line.add_size("--trials", "experiments with no signal, which set the signal", full=9, smallest=1)
    command_line.add_size("--toys", "toys for a limit at a sparse point", full=300, smallest=100)
    options = command_line.read(arguments)
    warnings.simplefilter("ignore")  # marks and failures are counted
    print_header("| data | signal | experiments | covered | from toys | failed | seconds |")
    for name, make, phase, share, *strength in (
        ("200 events", plain(200), 0, 2),
        ("2000 events", plain(2000), 0, 4),
        ("1,000,000 events", plain(1e6), 0, 2),
        ("20 events", plain(20), 0, 1),
        ("no background", no_background, 0, 0.6, 5),
        ("an empty tail", empty_tail, 0, 0.6, 5),
        ("20 events, and a large signal", plain(20), 0, 1, 300),
        ("two channels of 100 events, with constraints", uncertain(200), 0, 0.6),
        ("two channels of 10,000 events, with constraints", uncertain(20_000), 0, 1),
        ("15,000 events with weights", weighted, 0, 0.8),
        ("15,000 events with a template", with_template, 0, 0.5),
        ("weights that cancel", cancelling, 0, 0.5),
        ("15,000 events, a dip", plain(15_000), np.pi, 1),
        ("600 events, a dip", plain(600), np.pi, 0.5),
        ("15,000 events, any phase", plain(15_000), None, 0.5),
    ):
        size = max(round(share * options.experiments), 1)
        coverage(name, make, phase, size, *strength, n_trials=options.trials, n_toys=options.toys)
    print()
    with_hepstats(HEPSTATS_POINTS[:1] if options.smallest else HEPSTATS_POINTS)


if __name__ == "__main__":
    main()
