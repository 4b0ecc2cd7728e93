"""Start `fit_loss` anywhere, and compare its minimum with that of zfit's Minuit started at the truth.

Each toy starts from a random mass in the window, a random width, and amplitudes that are zero or random. Both
minima are judged by the loss's own value. The pulls of the width check the errors.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header

# isort: split
import zfit

OBS = zfit.Space("mass", 50, 200)
BINS = OBS.with_binning(150)
SAME = 0.01  # in the negative log-likelihood


class Case(NamedTuple):
    """Models at their true values. `lost` are the amplitudes' parameters, whose starts are drawn."""

    models: list[Any]
    signal: Any
    lost: list[Any]
    constraints: Any = None
    loss: Any = zfit.loss.ExtendedBinnedNLL


def pole() -> tuple[Any, Any]:
    """Return a mass and a width with wide limits."""
    return zfit.Parameter("mass", 125, 55, 195, stepsize=0.3), zfit.Parameter("width", 6, 0, 60, stepsize=0.5)


def amplitudes(name: str, n_sym: float, n_asym: float) -> list[Any]:
    """Return two parameters with no limits."""
    return [
        zfit.Parameter(f"{part}_{name}", n, stepsize=50) for part, n in (("sym", n_sym), ("asym", n_asym))
    ]


def smooth(name: str, events: float = 3e4) -> Any:
    """Return a falling background."""
    coeffs = [zfit.Parameter(f"c{k}_{name}", c, stepsize=0.01) for k, c in enumerate([-0.5, 0.1])]
    return f2f.SmoothBackground(
        OBS, 2, coeffs=coeffs, extended=zfit.Parameter(f"n_{name}", events, stepsize=200)
    )


def events() -> Case:
    """Return one unbinned channel on zfit's exponential."""
    signal = f2f.FourierEffectiveSignal(*pole(), *(own := amplitudes("a", 300, -500)), OBS, resolution=2)
    slope = zfit.Parameter("slope", -0.01, -0.1, 0.1, stepsize=1e-3)
    background = zfit.pdf.Exponential(slope, OBS, extended=zfit.Parameter("n", 1e4, stepsize=100))
    return Case([f2f.F2FTotalPDF(signal, background)], signal, own, loss=f2f.loss.CompressedNLL)


def weak() -> Case:
    """Return a dip of about five sigma."""
    signal = f2f.FourierEffectiveSignal(*pole(), *(own := amplitudes("a", -400, 0)), OBS, resolution=2)
    return Case([f2f.F2FTotalPDF(signal, smooth("a")).to_binned(BINS)], signal, own)


def categories() -> Case:
    """Return two channels with their own amplitudes, and with a resolution and a mass scale constrained."""
    (m, gamma), own = pole(), [*amplitudes("a", 200, -900), *amplitudes("b", -700, 0)]
    sigma, scale = (
        zfit.Parameter("sigma", 2, 0.5, 5, stepsize=0.1),
        zfit.Parameter("scale", 1, 0.9, 1.1, stepsize=1e-3),
    )
    scaled = zfit.ComposedParameter("scaled", lambda m, scale: m * scale, params=[m, scale])
    signals = [
        f2f.FourierEffectiveSignal(scaled, gamma, *own[:2], OBS, resolution=sigma),
        f2f.FourierEffectiveSignal(m, gamma, *own[2:], OBS, resolution=sigma),
    ]
    models = [
        f2f.F2FTotalPDF(each, smooth(name)).to_binned(BINS) for each, name in zip(signals, "ab", strict=True)
    ]
    constraint = zfit.constraint.GaussianConstraint([sigma, scale], [2.0, 1.0], sigma=[0.2, 0.003])
    return Case(models, signals[0], own, constraint)


def polar() -> Case:
    """Return a strength and a phase, whose true value is near its limit."""
    own = [
        zfit.Parameter("strength", 900, 0, 5000, stepsize=50),
        zfit.Parameter("phase", 3, -np.pi, np.pi, stepsize=0.1),
    ]
    signal = f2f.FourierEffectiveSignal.from_polar(*pole(), *own, OBS, resolution=2)
    return Case([f2f.F2FTotalPDF(signal, smooth("a")).to_binned(BINS)], signal, own)


def dominant() -> Case:
    """Return a peak with ten times the events of its background, and no resolution, in a chi-square."""
    signal = f2f.FourierEffectiveSignal(*pole(), *(own := amplitudes("a", 1e5, 3e3)), OBS)
    return Case(
        [f2f.F2FTotalPDF(signal, smooth("a", 1e4)).to_binned(BINS)],
        signal,
        own,
        loss=zfit.loss.ExtendedBinnedChi2,
    )


def swallowed() -> Case:
    """Return a narrow, dominant peak, which its background of degree 5 could imitate."""
    (m, _), own = pole(), amplitudes("a", 1e5, 0)
    signal = f2f.FourierEffectiveSignal(
        m, zfit.Parameter("width", 0.3, 0, 60, stepsize=0.03), *own, OBS, resolution=4
    )
    background = f2f.SmoothBackground(OBS, 5, extended=zfit.Parameter("n", 3000, stepsize=100))
    return Case([f2f.F2FTotalPDF(signal, background).to_binned(BINS)], signal, own)


def neighbour() -> Case:
    """Return a resonance beside a stronger one, whose mass has narrow limits."""
    own = [*amplitudes("a", 500, 500), *amplitudes("b", 2000, 0)]
    signal = f2f.FourierEffectiveSignal(*pole(), *own[:2], OBS, resolution=2)
    other_pole = (
        zfit.Parameter("m_b", 160, 150, 170, stepsize=0.1),
        zfit.Parameter("gamma_b", 3, 0, 20, stepsize=0.3),
    )
    other = f2f.FourierEffectiveSignal(*other_pole, *own[2:], OBS, resolution=2)
    return Case([f2f.F2FTotalPDF([signal, other], smooth("a")).to_binned(BINS)], signal, own)


KINDS: dict[str, Callable[[], Case]] = {
    each.__name__: each for each in (events, weak, categories, polar, dominant, swallowed, neighbour)
}


def sampler_of(model: Any, rng: np.random.Generator) -> Any:
    """Return data that can be drawn anew. zfit's own binned sampler keeps its total, and has no variances."""
    if not model.space.is_binned:
        return model.create_sampler()
    expected = model.counts().numpy()
    return zfit.data.BinnedSamplerData.from_sampler(
        sample_and_variances_func=lambda *_, **__: [rng.poisson(expected).astype(float)] * 2, n=1, obs=BINS
    )


def run(kind: str, n_toys: int, seed: int, budget: float) -> None:
    """Print one row. It has fewer toys if they take more CPU seconds than the `budget`."""
    end = time.process_time() + budget
    case, rng = KINDS[kind](), np.random.default_rng(seed)
    zfit.settings.set_seed(seed)
    samplers = [sampler_of(model, rng) for model in case.models]
    loss = case.loss(case.models, samplers, constraints=case.constraints)
    truth = {parameter: float(parameter) for parameter in loss.get_params()}
    named = {parameter.name: parameter for parameter in truth}
    rises, valid, pulls, seconds = [], [], [], []
    while len(rises) < n_toys and time.process_time() < end:
        zfit.param.set_values(list(truth), list(truth.values()))
        for sampler in samplers:
            sampler.resample()
        zfit.minimize.Minuit(gradient="zfit", tol=1e-4).minimize(loss)
        lowest = float(loss.value(full=True))

        zfit.param.set_values(list(truth), list(truth.values()))
        named["mass"].set_value(rng.uniform(56, 194))
        named["width"].set_value(np.exp(rng.uniform(np.log(0.3), np.log(50))))
        size = rng.choice([0, 300])
        for each in case.lost:
            low, high = max(float(each.lower), -300), min(float(each.upper), 300)
            each.set_value(rng.uniform(low, high) if size else 0)
        began = time.process_time()
        result = f2f.fit_loss(loss, case.signal)
        seconds.append(time.process_time() - began)
        rises.append(float(loss.value(full=True)) - lowest)
        valid.append(result.valid)
        pulls.append((result.gamma.value - truth[named["width"]]) / result.gamma.error)
    rise = np.array(rises)
    print(
        f"| {kind} | {rise.size} | {np.sum(rise < SAME)} | {np.sum(rise < -SAME)} | {sum(valid)} | "
        f"{np.mean(np.abs(pulls) < 1):.0%} | {seconds[0]:.1f} | {np.median(seconds):.2f} |",
        *np.round(rise[~(rise < SAME)], 3),
        flush=True,
    )


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table."""
    command_line = CommandLine(__doc__)
    command_line.add_argument("kinds", nargs="*", help=f"by default all of: {', '.join(KINDS)}")
    command_line.add_size("--toys", "toys of each kind", full=100, smallest=1)
    command_line.add_argument("--seed", type=int, default=1)
    command_line.add_argument("--seconds", type=float, default=np.inf, help="of CPU, for each kind")
    options = command_line.read(arguments)
    warnings.simplefilter("ignore")
    print_header(
        "| loss | toys | reached | lower | valid | width within 1 error | first fit, s | later fits, s |"
    )
    # Each kind takes seconds to trace its loss, so the smallest run has only one.
    default_kinds = ["polar"] if options.smallest else KINDS
    for kind in options.kinds or default_kinds:
        run(kind, options.toys, options.seed, options.seconds)


if __name__ == "__main__":
    main()
