"""The width of a resonance whose events have very different sigmas, and the noise of few residuals.

A resonance at 100, 8 wide, interferes with an exponential. In the first table each event has its own sigma,
which is log-normal about 2.5 with a spread of 0.6 in its logarithm. In the second the resolution is a Crystal
Ball, and each toy has a new sample of its residuals.
"""

import re
import warnings

import numpy as np
from scipy import stats

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header

M, GAMMA = 100.0, 8.0
EDGES = np.linspace(50, 150, 101)
N_EVENTS = 100_000  # before the cut to the window
N_SLICES = 8
CRYSTAL_BALL = stats.crystalball(1.5, 6, loc=0.3, scale=2.5)


def true_masses(rng: np.random.Generator) -> np.ndarray:
    """Draw one toy's true masses, from far beyond the window."""
    edges = np.linspace(10, 220, 10_501)
    x = (edges[1:] + edges[:-1]) / 2
    density = (
        np.abs(np.exp(-(x - M) / 200) + 1.2 * np.exp(0.5j) * M * GAMMA / (M**2 - x**2 - 1j * M * GAMMA)) ** 2
    )
    below = np.append(0, density.cumsum()) / density.sum()
    return np.interp(rng.random(rng.poisson(N_EVENTS)), below, edges)


def fit(data: object, resolution: object = None) -> f2f.ResonanceFit:
    """Fit a histogram, or some channels."""
    return f2f.fit(data, 2, resolution=resolution, envelope=True)


def fits_with_sigmas(rng: np.random.Generator) -> dict[str, tuple[float, float]]:
    """Return the width and its error in one toy, for each way to pass the events' sigmas."""
    true = true_masses(rng)
    sigmas = 2.5 * rng.lognormal(0, 0.6, true.size)
    measured = true + sigmas * rng.normal(size=true.size)
    histogram = np.histogram(measured, EDGES)
    slices = np.array_split(np.argsort(sigmas), N_SLICES)
    channels = [
        f2f.Channel(
            np.histogram(measured[events], EDGES), resolution=f2f.EmpiricalResolution(sigmas=sigmas[events])
        )
        for events in slices
    ]
    widths = {
        "their root mean square": fit(histogram, np.sqrt(np.mean(sigmas**2))).gamma,
        "`EmpiricalResolution(sigmas=...)`": fit(histogram, f2f.EmpiricalResolution(sigmas=sigmas)).gamma,
        f"{N_SLICES} channels, each with that of its slice": f2f.fit_spectrum(
            channels, resonances=1, background=2
        )
        .resonances[0]
        .gamma,
    }
    return {way: (gamma.value, gamma.error) for way, gamma in widths.items()}


def fit_with_residuals(size: int, rng: np.random.Generator) -> list[float]:
    """Return one toy's mass and width, their errors, and the noise that its warning quotes or else zeros."""
    true = true_masses(rng)
    histogram = np.histogram(true + CRYSTAL_BALL.rvs(true.size, random_state=rng), EDGES)
    result = fit(histogram, f2f.EmpiricalResolution(CRYSTAL_BALL.rvs(size, random_state=rng)))
    quoted = re.findall(r"the (?:mass|width) by (\S+) \(", " ".join(result.warnings)) or [0, 0]
    return [result.m.value, result.gamma.value, result.m.error, result.gamma.error, *map(float, quoted)]


def main(arguments: list[str] | None = None) -> None:
    """Print two Markdown tables."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--toys", "toys for each row", full=50, smallest=1)
    options = command_line.read(arguments)
    rng = np.random.default_rng(1)
    warnings.simplefilter("ignore", f2f.F2FWarning)

    print_header("| sigmas given as | mean width | scatter | mean error | covers |")
    toys = [fits_with_sigmas(rng) for _ in range(options.toys)]
    for way in toys[0]:
        widths, errors = np.transpose([toy[way] for toy in toys])
        mean = f"{widths.mean():.2f} +- {widths.std() / np.sqrt(widths.size):.2f}"
        covers = np.mean(np.abs(widths - GAMMA) < errors)
        print(f"| {way} | {mean} | {widths.std():.2f} | {errors.mean():.2f} | {covers:.0%} |", flush=True)

    print_header("| residuals | warned | of | bias in errors | scatter over error | with the quoted noise |")
    for size in [300] if options.smallest else [300, 3000, 100_000]:
        rows = np.array([fit_with_residuals(size, rng) for _ in range(options.toys)])
        deviations, errors, noise = rows[:, :2] - [M, GAMMA], rows[:, 2:4], rows[:, 4:]
        pulls, widened_pulls = deviations / errors, deviations / np.hypot(errors, noise)
        for column, name in enumerate(["mass", "width"]):
            print(
                f"| {size:,} | {noise.any(axis=1).mean():.0%} | {name} | {pulls[:, column].mean():+.2f} | "
                f"{pulls[:, column].std():.2f} | {widened_pulls[:, column].std():.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
