"""Time and memory of a fit in zfit's own unbinned loss. Each row runs in a process of its own."""

import time

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.processes import new_processes, peak_megabytes
from benchmarks.shared.tables import print_header
from benchmarks.shared.toy_model import Toy

# isort: split
import zfit

# The events, the modes of the paper's printed series (None for our default signal), and the gradient.
CASES = [(10**5, None, "Minuit's"), (10**5, None, "exact"), (10**6, None, "exact")]
CASES += [(10**5, 100, "exact"), (10**5, 3000, "exact")]
SMALLEST_CASES = [(5000, None, "Minuit's"), (5000, 100, "Minuit's")]


def measure(n_events: int, n_modes: int | None, gradient: str, n_later_fits: int) -> str:
    """Fit from the same start several times. The first includes tracing, and the best of the rest counts."""
    zfit.settings.set_seed(1)
    toy = Toy(sigma=3)
    data, background = toy.truth().sample(n_events), f2f.SmoothBackground(toy.window, 1)
    background.get_yield().set_value(n_events)
    background.get_yield().stepsize = n_events**0.5
    m, gamma = zfit.Parameter("m", 123, 100, 150), zfit.Parameter("gamma", 8, 0, 50)
    if n_modes is None:
        n_sym, n_asym = (zfit.Parameter(n, -0.01 * n_events, stepsize=n_events**0.5) for n in ("sym", "asym"))
        signal = f2f.FourierEffectiveSignal(m, gamma, n_sym, n_asym, toy.window, resolution=toy.sigma)
    else:
        b, c = zfit.Parameter("b", 3e-4 * n_events, stepsize=3), zfit.Parameter("c", 1.5)
        signal = f2f.PublishedEffectiveSignal(
            m, gamma, b, c, toy.window, c0=0, n_modes=n_modes, sigma=toy.sigma
        )
    loss = zfit.loss.ExtendedUnbinnedNLL(f2f.F2FTotalPDF(signal, background), data)
    params, before = list(loss.get_params()), peak_megabytes()
    start, seconds = [float(param) for param in params], []
    for _ in range(1 + n_later_fits):
        zfit.param.set_values(params, start)
        began = time.perf_counter()
        result = zfit.minimize.Minuit(gradient="zfit" if gradient == "exact" else None).minimize(loss)
        seconds.append(time.perf_counter() - began)
    return (
        f"| {'default' if n_modes is None else f'printed, {n_modes} modes'} | {n_events:,} | {gradient} "
        f"| {result.valid} | {seconds[0]:.1f} | {min(seconds[1:]):.1f} | {peak_megabytes() - before:.0f} |"
    )


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table. Only the smallest run stays in this process."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--later-fits", "fits after the first in each row", full=3, smallest=1)
    options = command_line.read(arguments)
    print_header(
        "| signal | events | gradient | valid | first fit (s) | later fits (s) | added memory (MB) |"
    )
    for case in SMALLEST_CASES if options.smallest else CASES:
        with new_processes(0 if options.smallest else 1) as pool:
            print(pool.submit(measure, *case, options.later_fits).result(), flush=True)


if __name__ == "__main__":
    main()
