"""Bias and precision of `fit` on expected spectra of the explicit model, at the worst of eight phases."""

import warnings

import numpy as np
from toy_model import Toy

import zfit_f2f as f2f

CASES = [
    *((Toy(sigma=sigma), False) for sigma in (0, 3, 6, 10)),
    (Toy(window=(100, 170), sigma=3), False),
    (Toy(m=70, gamma=3, sigma=1), False),
    (Toy(m=180, gamma=6, sigma=2), False),
    (Toy(gamma=30, sigma=3), False),
    (Toy(window=(2.9, 3.3), m=3.097, gamma=0.02, sigma=0.01, tau=3, ratio=0.002), False),
    *((Toy(window=(200, 900), m=600, gamma=25, sigma=8), envelope) for envelope in (False, True)),
]


def main() -> None:
    """Print a Markdown table."""
    warnings.simplefilter("ignore", f2f.F2FWarning)  # validity is checked below
    print("| window | m | gamma | sigma | envelope | bias / error: m | gamma | error / explicit: m | gamma |")
    print("|---" * 9 + "|")
    for toy, envelope in CASES:
        biases, ratios = [], []
        for phase in np.arange(8) * np.pi / 4:
            case = toy._replace(phase=phase, b=1e5)
            background = f2f.SmoothBackground(toy.window, 1)
            result = f2f.fit(case.expected(), background, resolution=toy.sigma, envelope=envelope)
            if not result.valid:
                raise RuntimeError(f"The fit of {case} is not valid.")
            values, errors = np.transpose([result.m, result.gamma])
            biases.append(np.abs(values - [toy.m, toy.gamma]) / errors)
            ratios.append(errors / case.explicit_errors())
        cells = [
            f"{toy.window[0]:g}-{toy.window[1]:g}",
            toy.m,
            toy.gamma,
            toy.sigma,
            "on" if envelope else "off",
        ]
        cells += [f"{bias:.3f}" for bias in np.max(biases, axis=0)]
        cells += [f"{ratio.min():.3f}-{ratio.max():.3f}" for ratio in np.transpose(ratios)]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
