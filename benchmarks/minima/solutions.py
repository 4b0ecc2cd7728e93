"""`SpectrumFit.solutions` against random starts of an explicit amplitude fit, and its coverage on toys."""

from __future__ import annotations

import time
import warnings
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header

EDGES = np.linspace(50, 200, 301)
X = np.linspace(40, 210, 1701)[:-1] + 0.05
U = (X - 125) / 75
# Whether the background is coherent with the resonances, and how many those are.
CASES = [(True, 1), (True, 2), (True, 3), (True, 4), (False, 2), (False, 3), (False, 4)]


class Truth(NamedTuple):
    """Rows of yields, phases, masses and widths; the background's exponent; and the way to the bins."""

    resonances: np.ndarray
    exponent: np.ndarray
    coherent: bool
    sigma: float

    @property
    def folding(self) -> sparse.csr_array:
        """The share of each true cell that each bin sees, times the cell's width."""
        shares = np.diff(special.ndtr((EDGES[:, None] - X) / max(self.sigma, 1e-9)), axis=0)
        return sparse.csr_array(0.1 * shares * (shares > 1e-12))

    def density(self) -> np.ndarray:
        """Return the true spectrum."""
        n, phase, m, gamma = self.resonances[:, :, None]
        z = np.sqrt(m * m - 1j * m * gamma)
        waves = (
            np.sqrt(n * 2 * abs(z) ** 2 / (np.pi * z.real) * m * gamma) * np.exp(1j * phase) / (X**2 - z**2)
        )
        level = np.exp(np.polynomial.legendre.legval(U, self.exponent))
        return (
            abs(level**0.5 + waves.sum(axis=0)) ** 2 if self.coherent else level + abs(waves.sum(axis=0)) ** 2
        )


def random_truth(rng: np.random.Generator, count: int, coherent: bool) -> Truth:
    """Return resonances that are 0.05 to 3 times as high as a background that falls up to 400-fold."""
    m = 65 + 120 * (np.arange(count) + rng.uniform(0.25, 0.75, count)) / count
    gamma = rng.uniform(2, 9, count)
    exponent = np.array([np.log(10 ** rng.uniform(4, 5)), rng.uniform(-3, 0), rng.uniform(-0.3, 0.3)])
    level = np.exp(np.polynomial.legendre.legval((m - 125) / 75, exponent))
    heights = 10 ** rng.uniform(-1.3, 0.5, count) * (1 if coherent else 10)
    phase = rng.uniform(-np.pi, np.pi, count)
    resonances = np.array([heights * level * np.pi * gamma / 2, phase - phase[0] * (not coherent), m, gamma])
    return Truth(resonances, exponent, coherent, float(rng.choice([0.0, 1.0])))


def pulls_of(solution: f2f.Solution, wanted: np.ndarray) -> np.ndarray:
    """Return those of the yields, and below them those of the phases."""
    (n, n_error), (phase, phase_error) = np.transpose([solution.n_signal, solution.phase], (0, 2, 1))
    turned = np.angle(np.exp(1j * (phase - wanted[1])))
    return np.array([(n - wanted[0]) / n_error, turned / np.where(phase_error > 0, phase_error, np.inf)])


def nearest(solutions: f2f.Solutions, wanted: np.ndarray) -> f2f.Solution:
    """Return the solution that is nearest in the complex plane, whatever its errors."""

    def distance(each: f2f.Solution) -> float:
        own = np.sqrt([n.value for n in each.n_signal]) * np.exp([1j * phase.value for phase in each.phase])
        return float(np.sum(abs(own / (np.sqrt(wanted[0]) * np.exp(1j * wanted[1])) - 1) ** 2))

    return min(solutions, key=distance)


def by_random_starts(truth: Truth, rng: np.random.Generator, n_starts: int) -> list[np.ndarray]:
    """Return the distinct minima that describe the expected counts.

    The fits are helped: each holds the true masses and widths, and starts from the true background.
    """
    folding, count = truth.folding, truth.resonances.shape[1]
    counts = folding @ truth.density()
    found = []

    def model(at: np.ndarray) -> Truth:
        phases = at[count : 2 * count] - at[count] * (not truth.coherent)
        return truth._replace(
            resonances=np.array([at[:count] ** 2, phases, *truth.resonances[2:]]), exponent=at[2 * count :]
        )

    for _ in range(n_starts):
        roots = np.sqrt(truth.resonances[0] * 10 ** rng.uniform(-1.5, 2, count))
        first = np.concatenate([roots, rng.uniform(-np.pi, np.pi, count), truth.exponent, [0, 0, 0]])
        with np.errstate(all="ignore"):
            fit = optimize.least_squares(
                lambda at: (folding @ model(at).density() - counts) / np.sqrt(counts),
                first,
                method="lm",
                x_scale="jac",
                max_nfev=1500,
            )
        own = model(fit.x).resonances
        if fit.cost < 1 and not any(np.allclose(own[0], each[0], rtol=3e-3) for each in found):
            found.append(own)
    return found


def misfit(solution: f2f.Solution, truth: Truth) -> float:
    """Return the chi-square of a solution's numbers, with only the background refitted."""
    folding, counts = truth.folding, truth.folding @ truth.density()
    numbers = np.array([solution.n_signal, solution.phase, solution.m, solution.gamma])[..., 0]

    def pulls(exponent: np.ndarray) -> np.ndarray:
        return (
            folding @ truth._replace(resonances=numbers, exponent=exponent).density() - counts
        ) / counts**0.5

    return 2 * optimize.least_squares(pulls, np.append(truth.exponent, np.zeros(6)), method="lm").cost


def on_expected_counts(cases: list[tuple[bool, int]], n_spectra: int, rng: np.random.Generator) -> None:
    """Print what is found, beside random starts."""
    print_header(
        "| resonances | background | all found | truth's largest pull | largest chi-square | starts "
        "| their minima | we miss | they find all | `solutions` (s) | they take | over our whole fit |"
    )
    for coherent, count in cases:
        expected, rows = 2 ** (count - (not coherent)), []
        for _ in range(n_spectra):
            truth = random_truth(rng, count, coherent)
            data, clock = (truth.folding @ truth.density(), EDGES), [time.process_time()]
            spectrum = f2f.fit_spectrum(data, resolution=truth.sigma or None, resonances=count)
            clock.append(time.process_time())
            solutions = spectrum.solutions(coherent=coherent)
            clock.append(time.process_time())
            minima = by_random_starts(truth, rng.spawn(1)[0], n_starts := 20 + 8 * expected)
            times = np.diff([*clock, time.process_time()])
            missing = sum(abs(pulls_of(nearest(solutions, each), each)).max() > 1 for each in minima)
            pull = abs(pulls_of(nearest(solutions, truth.resonances), truth.resonances)).max()
            worst = max(misfit(each, truth) for each in solutions)
            rows.append([len(solutions), pull, worst, len(minima), missing, *times])
        found, pull, worst, minima, missing, fitting, ours, theirs = np.transpose(rows)
        print(
            f"| {count} | {'coherent' if coherent else 'incoherent'} | {sum(found == expected)} of "
            f"{n_spectra} | {pull.max():.2f} | {worst.max():.1f} | {n_starts} | {minima.sum():.0f} | "
            f"{missing.sum():.0f} | {sum(minima >= expected)} of {n_spectra} | {np.median(ours):.2f} | "
            f"{np.median(theirs / ours):.0f} times | {np.median(theirs / (ours + fitting)):.1f} |",
            flush=True,
        )


def on_toys(n_toys: int, rng: np.random.Generator) -> None:
    """Print the coverage of the true solution. Each toy is another spectrum; one that fails is a miss."""
    print_header(
        "| background | toys | yields cover | phases cover | warned of | failed | cover if unwarned |"
    )
    for coherent in (True, False):
        covered, warned, failed = [], [], 0
        for toy in range(n_toys):
            truth = random_truth(rng, count := 1 + toy % 3 + (not coherent and toy % 3 == 0), coherent)
            data = rng.poisson(truth.folding @ truth.density()), EDGES
            spectrum = f2f.fit_spectrum(data, resolution=truth.sigma or None)
            pulls, solutions = np.full((2, count), np.nan), None
            if spectrum.valid and len(spectrum.resonances) == count:
                solutions = spectrum.solutions(coherent=coherent)
                pulls = pulls_of(nearest(solutions, truth.resonances), truth.resonances)
            failed += solutions is None
            warned.append(solutions is None or bool(solutions.warnings))
            covered.append([np.mean(abs(pulls[0]) < 1), np.mean(abs(pulls[1, int(not coherent) :]) < 1)])
        yields, phases = np.mean(covered, axis=0)
        print(
            f"| {'coherent' if coherent else 'incoherent'} | {n_toys} | {yields:.1%} | {phases:.1%} | "
            f"{sum(warned) - failed} | {failed} | "
            f"{np.mean(np.array(covered)[~np.array(warned)]):.1%} |",
            flush=True,
        )


def main(arguments: list[str] | None = None) -> None:
    """Print Markdown tables."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--spectra", "spectra of expected counts for each row", full=5, smallest=1)
    command_line.add_size("--toys", "toys for each row", full=600, smallest=2)
    command_line.add_argument("--seed", type=int, default=1)
    options = command_line.read(arguments)
    warnings.simplefilter("ignore", f2f.F2FWarning)
    if options.spectra:
        cases = CASES[:1] if options.smallest else CASES
        on_expected_counts(cases, options.spectra, np.random.default_rng(options.seed))
    if options.toys:
        on_toys(options.toys, np.random.default_rng(options.seed))


if __name__ == "__main__":
    main()
