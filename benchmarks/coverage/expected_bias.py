"""Bias and precision of `fit` on expected spectra of the explicit model, at the worst of eight phases."""

import warnings

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header
from benchmarks.shared.toy_model import Toy

# The toy, its b, the envelope and the background's degree.
CASES = [
    *((Toy(sigma=sigma), 1e5, False, 1) for sigma in (0, 3, 6, 10)),
    (Toy(window=(100, 170), sigma=3), 1e5, False, 1),
    (Toy(m=70, gamma=3, sigma=1), 1e5, False, 1),
    (Toy(m=180, gamma=6, sigma=2), 1e5, False, 1),
    (Toy(gamma=30, sigma=3), 1e5, False, 1),
    (Toy(window=(2.9, 3.3), m=3.097, gamma=0.02, sigma=0.01, tau=3, ratio=0.002), 1e5, False, 1),
    *((Toy(window=(200, 900), m=600, gamma=25, sigma=8), 1e5, envelope, 1) for envelope in (False, True)),
    *((Toy(sigma=3), 2.5e7, False, degree) for degree in (1, 2)),
]


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--phases", "evenly spaced phases for each row", full=8, smallest=1)
    options = command_line.read(arguments)
    warnings.simplefilter("ignore", f2f.F2FWarning)  # validity is checked below
    print_header(
        "| window | m | gamma | sigma | b | envelope | degree | bias / error: m | gamma "
        "| error / explicit: m | gamma | phases warned |"
    )
    for toy, b, envelope, degree in CASES[-3:] if options.smallest else CASES:
        biases, ratios, warned = [], [], 0
        for phase in np.arange(options.phases) * 2 * np.pi / options.phases:
            case = toy._replace(phase=phase, b=b)
            background = f2f.SmoothBackground(toy.window, degree)
            result = f2f.fit(case.expected(), background, resolution=toy.sigma, envelope=envelope)
            if not result.valid:
                raise RuntimeError(f"The fit of {case} is not valid.")
            values, errors = np.transpose([result.m, result.gamma])
            biases.append(np.abs(values - [toy.m, toy.gamma]) / errors)
            warned += any("too stiff" in sentence for sentence in result.warnings)
            ratios.append(errors / case.explicit_errors())
        cells = [
            f"{toy.window[0]:g}-{toy.window[1]:g}",
            toy.m,
            toy.gamma,
            toy.sigma,
            f"{b:,.0f}",
            "on" if envelope else "off",
            degree,
        ]
        cells += [f"{bias:.3f}" for bias in np.max(biases, axis=0)]
        cells += [f"{ratio.min():.3f}-{ratio.max():.3f}" for ratio in np.transpose(ratios)]
        print("| " + " | ".join(map(str, [*cells, warned])) + " |", flush=True)


if __name__ == "__main__":
    main()
