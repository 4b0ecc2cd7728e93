"""A fit in zfit's own unbinned loss, beside the same fit of zfit's Voigt on an exponential.

The data are 40,000 events with a plain peak, which both models describe. The first fit includes building the
model and tracing it. Each measurement has a process of its own, and the two models take turns.
"""

import time

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.processes import new_processes
from benchmarks.shared.tables import print_header

# isort: split
import numpy as np
import zfit

WINDOW = (100.0, 170.0)
MASS, WIDTH, SIGMA = 125.0, 3.0, 1.5
N_EVENTS, N_PEAK = 40_000, 4000
# zfit's name for each kind of gradient, and the table's.
GRADIENTS = [(None, "Minuit's"), ("zfit", "exact")]


def masses() -> np.ndarray:
    """Return a smeared Breit-Wigner peak on an exponential."""
    rng = np.random.default_rng(1)
    peak = rng.normal(MASS + WIDTH / 2 * rng.standard_cauchy(2 * N_PEAK), SIGMA)
    falling = WINDOW[0] + rng.exponential(50, 2 * N_EVENTS)
    peak, falling = (x[(x > WINDOW[0]) & (x < WINDOW[1])] for x in (peak, falling))
    return np.append(peak[:N_PEAK], falling[: N_EVENTS - N_PEAK])


def model_of(kind: str, obs: zfit.Space) -> zfit.pdf.BasePDF:
    """Return either model, with the same five floating parameters."""
    m = zfit.Parameter("m", 124.5, 115, 135)
    n_peak = zfit.Parameter("n_peak", 3500, 0, 20_000)
    slope = zfit.Parameter("slope", -0.015, -0.1, 0)
    background = zfit.pdf.Exponential(slope, obs, extended=zfit.Parameter("n_background", 35_000, 0, 1e5))
    if kind == "Voigt":
        half_width = zfit.Parameter("half_width", 1.25, 0, 10)
        return zfit.pdf.SumPDF([zfit.pdf.Voigt(m, SIGMA, half_width, obs, extended=n_peak), background])
    gamma = zfit.Parameter("gamma", 2.5, 0, 20)
    return f2f.F2FTotalPDF(f2f.FourierEffectiveSignal(m, gamma, n_peak, 0, obs, resolution=SIGMA), background)


def measure(kind: str, gradient: str | None, n_later_fits: int) -> tuple[float, float]:
    """Return the seconds of the first fit, and of the fastest later one from the same start."""
    obs = zfit.Space("mass", *WINDOW)
    data = zfit.Data(masses(), obs=obs)
    began = time.perf_counter()
    loss = zfit.loss.ExtendedUnbinnedNLL(model_of(kind, obs), data)
    start = {parameter: float(parameter) for parameter in loss.get_params()}
    seconds = []
    for _ in range(1 + n_later_fits):
        if not zfit.minimize.Minuit(gradient=gradient).minimize(loss).valid:
            raise RuntimeError(f"The fit of {kind} is not valid.")
        seconds.append(time.perf_counter() - began)
        zfit.param.set_values(list(start), list(start.values()))
        began = time.perf_counter()
    return seconds[0], min(seconds[1:])


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--rounds", "measurements of each model, whose median counts", full=5, smallest=1)
    command_line.add_size("--later-fits", "fits after the first in each measurement", full=3, smallest=1)
    options = command_line.read(arguments)

    def in_new_process(kind: str, gradient: str | None) -> tuple[float, float]:
        """Measure where nothing has been traced yet. Only the smallest run stays in this process."""
        with new_processes(0 if options.smallest else 1) as pool:
            return pool.submit(measure, kind, gradient, options.later_fits).result()

    print_header("| gradient | fit | Voigt (s) | F2F (s) | ratio |")
    for gradient, name in GRADIENTS[:1] if options.smallest else GRADIENTS:
        rounds = [
            [in_new_process(kind, gradient) for kind in ("Voigt", "F2F")] for _ in range(options.rounds)
        ]
        medians = np.median(rounds, axis=0)  # (model, first or later)
        for fit, (voigt, ours) in zip(("first", "later"), medians.T, strict=True):
            print(f"| {name} | {fit} | {voigt:.2f} | {ours:.2f} | {ours / voigt:.2f} |", flush=True)


if __name__ == "__main__":
    main()
