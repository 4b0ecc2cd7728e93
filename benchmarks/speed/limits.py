"""The time of limits on ATLAS's electrons and muons together, and of the same limits from pyhf."""

import time
import warnings

import numpy as np
import pyhf
from scipy import optimize, special

import zfit_f2f as f2f

LUMINOSITY, DEGREE = 139.0, 3
# Assumed, not ATLAS's: the efficiency, and sigma over the mass.
DETECTORS = {"ee": (0.7, 0.01), "mumu": (0.45, 0.06)}
DATA = {name: f2f.datasets.atlas_dilepton(name) for name in DETECTORS}
CHANNELS = [
    f2f.Channel(DATA[name], factor=[LUMINOSITY, efficiency], resolution=f2f.RelativeResolution(sigma))
    for name, (efficiency, sigma) in DETECTORS.items()
]


def limits(masses: np.ndarray, widths: list[float], **options: int) -> tuple[f2f.StrengthLimits, float]:
    """Return ours, and the seconds that they took with the scan and the choice of the backgrounds."""
    start = time.process_time()
    found = f2f.scan(CHANNELS, None, masses, widths, relative=True, interference=False, progress=False)
    return found.limits(**options), time.process_time() - start


def with_pyhf(m: float) -> tuple[float, float]:
    """Return pyhf's limit on a narrow peak, and its seconds. Each background term is a loose histosys."""
    channels, counts = [], []
    for name, (efficiency, sigma) in DETECTORS.items():
        observed, edges = DATA[name]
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


def main() -> None:
    """Print the times."""
    warnings.simplefilter("ignore")
    grid, seconds = limits(np.geomspace(300, 5500, 100), [0, 0.01, 0.03, 0.1])
    print(f"100 masses by 4 widths: {seconds:.1f} s, with {grid.valid.sum()} valid points")
    for m in 2000, 5000:
        print(f"5000 toys at {m} GeV: {limits([m], [0], n_toys=5000, seed=1)[1]:.1f} s")
    for m in 500, 800:
        theirs, slow = with_pyhf(m)
        ours = limits([m], [0])[0].observed.item()
        print(
            f"{m} GeV: {ours:.3f} fb, and from pyhf {theirs:.3f} fb in {slow / seconds * 400:.0f} times our "
            "time for a point"
        )


if __name__ == "__main__":
    main()
