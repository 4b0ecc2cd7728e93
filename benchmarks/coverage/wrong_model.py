"""How often `fit` and `fit_coefficients` warn of a bent background or of a neighbour, on the paper's toy."""

import warnings

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header
from benchmarks.shared.toy_model import Toy


def spectra() -> dict[str, np.ndarray]:
    """Return expected counts in 300 bins. Amplitudes add, so a neighbour interferes with all else."""
    toy = Toy(b=1e5)
    x = np.linspace(*toy.window, 6001)[1::2]
    background = toy.b / toy.tau * np.exp(-x / toy.tau)

    def wave(m: float, events: float, phase: float) -> np.ndarray:
        return (
            np.sqrt(events * 2 * m**2 * toy.gamma / np.pi)
            * np.exp(1j * phase)
            / (x**2 - m**2 + 1j * m * toy.gamma)
        )

    def counts(bend: float = 0.0, neighbour: float = 0.0) -> np.ndarray:
        smooth = np.sqrt(background * np.exp(bend * ((x - 125) / 75) ** 2))
        amplitude = smooth + wave(toy.m, toy.ratio * toy.b, toy.phase) + wave(150, neighbour, 0.0)
        return (np.abs(amplitude) ** 2).reshape(300, -1).mean(axis=1) / 2

    return {
        "as it is": counts(),
        "bent by 5%": counts(bend=0.05),
        "bent by 10%": counts(bend=0.1),
        "with a neighbour of 60 events at 150": counts(neighbour=60),
    }


def covers(result: f2f.Resonance | f2f.ResonanceFit) -> list[bool]:
    """Tell whether the true mass, and the true width, are within one error."""
    return [abs(value - truth) < error for (value, error), truth in ((result.m, 125), (result.gamma, 10))]


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--toys", "toys for each row", full=1000, smallest=1)
    n_toys, edges = command_line.read(arguments).toys, np.linspace(50, 200, 301)
    warnings.simplefilter("ignore", f2f.F2FWarning)
    print_header("| the toy | function | another structure | more freedom | m covers | gamma covers |")
    for name, expected in spectra().items():
        for function in (f2f.fit, f2f.fit_coefficients, f2f.fit_spectrum):
            rng, rows = np.random.default_rng(1), []
            for _ in range(n_toys):
                data = rng.poisson(expected), edges
                if function is f2f.fit_spectrum:
                    nearby = [each for each in function(data).resonances if abs(each.m.value - 125) < 10]
                    rows.append([np.nan, np.nan, *(covers(nearby[0]) if nearby else [False, False])])
                    continue
                result = function(data, f2f.SmoothBackground((50, 200), 1))
                text = " ".join(result.warnings)
                rows.append(["another structure" in text, "more freedom" in text, *covers(result)])
            cells = ("" if np.isnan(each) else f"{each:.1%}" for each in np.mean(rows, axis=0))
            print(f"| {name} | `{function.__name__}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
