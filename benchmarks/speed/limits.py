"""The time of limits on ATLAS's electrons and muons together, and of the same limits from pyhf."""

import time
import warnings

import numpy as np
import pyhf
from scipy import optimize, special

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine

LUMINOSITY, DEGREE = 139.0, 3
# Assumed, not ATLAS's: the efficiency, and sigma over the mass.
DETECTORS = {"ee": (0.7, 0.01), "mumu": (0.45, 0.06)}


def limits(masses: np.ndarray, widths: list[float], **options: int) -> tuple[f2f.StrengthLimits, float]:
    """Return ours, and the seconds that they took with the scan and the choice of the backgrounds."""
    channels = [
        f2f.Channel(
            f2f.datasets.atlas_dilepton(name),
            factor=[LUMINOSITY, efficiency],
            resolution=f2f.RelativeResolution(sigma),
        )
        for name, (efficiency, sigma) in DETECTORS.items()
    ]
    start = time.process_time()
    found = f2f.scan(channels, None, masses, widths, relative=True, interference=False, progress=False)
    return found.limits(**options), time.process_time() - start


def with_pyhf(m: float) -> tuple[float, float]:
    """Return pyhf's limit on a narrow peak, and its seconds. Each background term is a loose histosys."""
    channels, counts = [], []
    for name, (efficiency, sigma) in DETECTORS.items():
        observed, edges = f2f.datasets.atlas_dilepton(name)
        t = np.linspace(-1, 1, observed.size)
        basis = np.polynomial.legendre.legvander(t, DEGREE)
        fitted = optimize.minimize(
            lambda c, b=basis, n=observed: np.sum(np.exp(b @ c) - n * (b @ c)),
            np.linalg.lstsq(basis, np.log(observed + 0.1))[0],
            method="Powell",
            options={"xtol": 1e-8, "ftol": 1e-14},
        )
        background = np.exp(basis @ fitted.x)
        errors = np.linalg.cholesky(np.linalg.inv((basis.T * background) @ basis))
        modifiers = [
            {
                "name": f"{name} {order}",
                "type": "histosys",
                "data": {
                    "lo_data": (background * (1 - 30 * term)).tolist(),
                    "hi_data": (background * (1 + 30 * term)).tolist(),
                },
            }
            for order, term in enumerate((basis @ errors).T)
        ]
        signal = LUMINOSITY * efficiency * np.diff(special.ndtr((edges - m) / (sigma * m)))
        samples = [
            {
                "name": "signal",
                "data": signal.tolist(),
                "modifiers": [{"name": "mu", "type": "normfactor", "data": None}],
            },
            {"name": "background", "data": background.tolist(), "modifiers": modifiers},
        ]
        channels.append({"name": name, "samples": samples})
        counts += observed.tolist()
    model = pyhf.Model({"channels": channels}, poi_name="mu")
    bounds = [(0, 20) if name == "mu" else (-0.1, 0.1) for name in model.config.par_order]
    start = time.process_time()
    limit, _ = pyhf.infer.intervals.upper_limits.toms748_scan(
        [*counts, *model.config.auxdata], model, 0.05, 5, rtol=1e-2, par_bounds=bounds
    )
    return float(limit), time.process_time() - start


def main(arguments: list[str] | None = None) -> None:
    """Print the times."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--masses", "masses of the grid", full=100, smallest=3)
    command_line.add_size("--toys", "toys at a sparse point", full=5000, smallest=100)
    options = command_line.read(arguments)
    warnings.simplefilter("ignore")
    grid, seconds = limits(np.geomspace(300, 5500, options.masses), [0, 0.01, 0.03, 0.1])
    print(f"{options.masses} masses by 4 widths: {seconds:.1f} s, with {grid.valid.sum()} valid points")
    for m in 2000, 5000:
        print(f"{options.toys} toys at {m} GeV: {limits([m], [0], n_toys=options.toys, seed=1)[1]:.1f} s")
    for m in (500,) if options.smallest else (500, 800):
        theirs, slow = with_pyhf(m)
        ours = limits([m], [0])[0].observed.item()
        ratio = slow / seconds * grid.valid.size
        print(
            f"{m} GeV: {ours:.3f} fb, and from pyhf {theirs:.3f} fb in {ratio:.0f} times our time for a point"
        )


if __name__ == "__main__":
    main()
