"""False resonances on a cusp alone, and what becomes of a real pole at the threshold.

The cusp is that of a constant plus one D D* loop with a Gaussian form factor. That amplitude is entire in the
momentum, so it has no pole on any sheet. The toys have 80 bins from 3.7 to 4.1 GeV.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import ndimage, special

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header

BODIES = f2f.PhaseSpace(1.8655, 2.0103)
THRESHOLD = BODIES.threshold
REDUCED_MASS = 0.967
EDGES = np.linspace(3.7, 4.1, 81)
STEP = 1e-4  # of the grid on which the truth is folded
X = np.arange(3.6 + STEP / 2, 4.2, STEP)
SIGMA = 0.005


def cusp(coupling: complex, scale: float = 0.5, slope: float = 0.0) -> np.ndarray:
    """Return the amplitude on `X`. `scale` is that of the form factor, and `slope` that of the spectrum."""
    z = np.sqrt(4 * REDUCED_MASS * (X - THRESHOLD) + 0j) / scale
    loop = 1 + 1j * np.sqrt(np.pi) * z * special.wofz(z)
    return (1 + coupling * loop) * np.exp(-slope * (X - THRESHOLD) / 2)


def random_cusp(rng: np.random.Generator) -> np.ndarray:
    """Return a cusp of any phase. The strongest take the spectrum down to zero."""
    coupling = rng.uniform(0.2, 1) * np.exp(1j * rng.uniform(0, 2 * np.pi))
    return cusp(coupling, scale=rng.uniform(0.4, 1), slope=rng.uniform(0, 4))


CUSPS: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "peak": lambda _: cusp(0.8),
    "dip": lambda _: cusp(-0.5, slope=2),
    "step": lambda _: cusp(0.8j, slope=4),
    "random": random_cusp,
}


def toy(amplitude: np.ndarray, events: float, sigma: float, rng: np.random.Generator) -> tuple:
    """Return a histogram of the squared amplitude, under a Gaussian resolution."""
    density = np.abs(amplitude) ** 2
    if sigma:
        density = ndimage.gaussian_filter1d(density, sigma / STEP, truncate=6)
    expected = np.histogram(X, EDGES, weights=density)[0]
    return rng.poisson(expected * events / expected.sum()), EDGES


def false_resonances(n_toys: int, sigmas: list[float], rng: np.random.Generator) -> None:
    """Print how often a cusp alone is given a resonance, in the first reading and only in another."""
    print_header("| cusp | events | sigma | false resonance | only in an alternative | not valid |")
    for sigma in sigmas:
        for name, amplitude in CUSPS.items():
            for events in 5e3, 1e6:
                toys = (toy(amplitude(rng), events, sigma, rng) for _ in range(n_toys))
                fits = [f2f.fit_spectrum(data, cusps=BODIES, resolution=sigma) for data in toys]
                n_false = sum(bool(fit.resonances) for fit in fits)
                n_other = sum(
                    any(other.resonances for other in fit.alternatives) for fit in fits if not fit.resonances
                )
                n_invalid = sum(not fit.valid for fit in fits)
                print(
                    f"| {name} | {events:,.0f} | {sigma:g} | "
                    f"{n_false} of {n_toys} | {n_other} | {n_invalid} |",
                    flush=True,
                )


def poles(n_toys: int, sigmas: list[float], rng: np.random.Generator) -> None:
    """Print the readings of a pole that is 0.03 wide and as strong as its background, at a random phase."""
    print_header(
        "| pole | events | sigma | pole alone | both readings | cusp alone | median significance | "
        "m covers | gamma covers |"
    )
    gamma = 0.03
    cases = [("at the threshold", THRESHOLD, cusp(0, slope=2)), ("beside a cusp", 3.78, cusp(0.8))]
    for sigma in sigmas:
        for name, m, background in cases:
            propagator = m * gamma / (m * m - X * X - 1j * m * gamma)
            for events in 5e3, 5e4, 1e6:
                n_firm, resonances = 0, []
                for _ in range(n_toys):
                    amplitude = background + np.exp(1j * rng.uniform(0, 2 * np.pi)) * propagator
                    fit = f2f.fit_spectrum(toy(amplitude, events, sigma, rng), cusps=BODIES, resolution=sigma)
                    by_reading = [
                        [resonance for resonance in reading.resonances if abs(resonance.m.value - m) < gamma]
                        for reading in (fit, *fit.alternatives)
                    ]
                    n_firm += all(by_reading)
                    resonances += [near_m[0] for near_m in by_reading if near_m][:1]
                significance = np.median([resonance.significance for resonance in resonances])
                m_covers = np.mean([abs(one.m.value - m) < one.m.error for one in resonances])
                gamma_covers = np.mean([abs(one.gamma.value - gamma) < one.gamma.error for one in resonances])
                print(
                    f"| {name} | {events:,.0f} | {sigma:g} | {n_firm} | {len(resonances) - n_firm} | "
                    f"{n_toys - len(resonances)} | {significance:.1f} | "
                    f"{m_covers:.0%} | {gamma_covers:.0%} |",
                    flush=True,
                )


def main(arguments: list[str] | None = None) -> None:
    """Print two Markdown tables."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--cusps", "toys for each row of a cusp alone", full=100, smallest=1)
    command_line.add_size("--poles", "toys for each row with a pole", full=50, smallest=1)
    options = command_line.read(arguments)
    sigmas = [SIGMA] if options.smallest else [0.0, SIGMA]
    warnings.simplefilter("ignore", f2f.F2FWarning)
    false_resonances(options.cusps, sigmas, np.random.default_rng(1))
    print()
    poles(options.poles, sigmas, np.random.default_rng(2))


if __name__ == "__main__":
    main()
