"""The paper's Tables I and II over many toys, and its figure of the edge effect."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import optimize, special, stats

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header
from benchmarks.shared.toy_model import Toy

# isort: split
import tensorflow as tf
import zfit

CASES = [Toy(phase=math.radians(degrees)) for degrees in (180, 90, 0, -90)] + [
    Toy(sigma=s) for s in (3, 6, 10)
]
BINS = 300
PRINTED_MODES = 60  # above L / sigma = 50, as the paper asks; at sigma = 0 the last is damped by exp(-6)

Model = Callable[[np.ndarray], np.ndarray]
Measurement = tuple[float, float, float, float]  # m, its error, gamma, its error; NaN if the fit failed


def traced(pdf: zfit.pdf.BasePDF, params: list[zfit.Parameter]) -> Model:
    """Return a PDF's bin contents as a function of its parameters."""
    binned = pdf.to_binned(BINS)

    @tf.function(autograph=False)
    def counts(values: tf.Tensor) -> tf.Tensor:
        for index, param in enumerate(params):
            param.assign(values[index])
        return binned.counts()

    return lambda values: counts(tf.constant(values)).numpy()


def explicit_model(toy: Toy) -> tuple[Model, list[float]]:
    """Return the explicit model with everything floating, and its true values."""
    true = toy.background()
    start = [
        toy.m,
        toy.gamma,
        toy.phase,
        toy.ratio * toy.b,
        float(true.params["c1"].value()),
        float(true.get_yield().value()),
    ]
    params = [zfit.Parameter(f"p{index}", value) for index, value in enumerate(start)]
    background = f2f.SmoothBackground(toy.window, 1, coeffs=params[4:5], extended=params[5])
    return traced(f2f.ExplicitInterferencePDF(*params[:4], background, resolution=toy.sigma), params), start


def printed_signal(toy: Toy) -> tuple[Model, list[float]]:
    """Return the printed series with a constant A(k), and its best values on the expected spectrum."""
    params = [
        zfit.Parameter(f"p{index}", value) for index, value in enumerate([toy.m, toy.gamma, 1, 0, 1, 0])
    ]
    series = f2f.PublishedEffectiveSignal(
        *params[:4], toy.window, c0=params[4], a=params[5:], n_modes=PRINTED_MODES, sigma=toy.sigma
    )
    signal, background = traced(series, params), toy.smeared_background(BINS)
    starts = [[toy.m, toy.gamma, 8, phase, 1, 0] for phase in (0, 1.6, 3.1, 4.7)]
    fits = [poisson_fit(lambda p: background + signal(p), toy.expected(BINS)[0], start) for start in starts]
    # A cosine series cannot tell a mass from its mirror image beyond the window.
    return signal, list(min(fits, key=lambda fit: (fit.x[0] > toy.window[1], fit.cost)).x)


def poisson_fit(model: Model, counts: np.ndarray, start: list[float]) -> optimize.OptimizeResult:
    """Maximise the binned likelihood."""

    def residuals(values: np.ndarray) -> np.ndarray:
        expected = np.fmax(model(values), 1e-9)
        return np.sign(expected - counts) * np.sqrt(2 * np.abs(special.kl_div(counts, expected)))

    return optimize.least_squares(residuals, start, x_scale="jac", ftol=1e-7)


def from_the_truth(model: Model, counts: np.ndarray, start: list[float]) -> Measurement:
    """Fit from the true values, which our own fits are not given."""
    found = poisson_fit(model, counts, start)
    errors = np.sqrt(np.diag(np.linalg.pinv(found.jac.T @ found.jac)))
    return (found.x[0], errors[0], abs(found.x[1]), errors[1]) if found.success else (math.nan,) * 4


def measurement(result: f2f.ResonanceFit) -> Measurement:
    """Return a result's mass and width."""
    return (*result.m, *result.gamma) if result.valid else (math.nan,) * 4


def study(toy: Toy, n_toys: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Fit each toy in five ways. Each has a new simulation of the data's size, as in the paper."""
    (expected, edges), background = toy.expected(BINS), toy.smeared_background(BINS)
    (explicit, truth), (printed, start) = explicit_model(toy), printed_signal(toy)
    options = {"resolution": toy.sigma, "m": (100, 150)}
    found: dict[str, list[Measurement]] = {}
    for _ in range(n_toys):
        counts, template = (
            rng.poisson(expected),
            f2f.TemplateBackground((rng.poisson(background), edges), toy.window),
        )
        fixed = np.asarray(template.ext_pdf((edges[1:] + edges[:-1]) / 2)) * np.diff(edges)
        for name, result in {
            "explicit": from_the_truth(explicit, counts, truth),
            "default": measurement(f2f.fit((counts, edges), f2f.SmoothBackground(toy.window, 1), **options)),
            "setup1, simulation": measurement(f2f.fit_coefficients((counts, edges), template, **options)),
            "default, simulation": measurement(f2f.fit((counts, edges), template, **options)),
            "setup2 as printed": from_the_truth(lambda p, fixed=fixed: fixed + printed(p), counts, start),
        }.items():
            found.setdefault(name, []).append(result)
    return {name: np.array(rows) for name, rows in found.items()}


def edge_effect() -> Figure:
    """Draw what a mode loses if it is smeared within the window alone, for L = 100 and sigma = 10."""
    x, y = np.linspace(0, 100, 201), np.linspace(0, 100, 4001)
    figure = Figure(figsize=(7, 4), dpi=110, layout="constrained")
    axes = figure.subplots()
    for k, style, colour in (
        (1, "-", "#0072B2"),
        (2, "--", "#E69F00"),
        (4, "-.", "#D55E00"),
        (8, ":", "black"),
    ):
        t = k * np.pi / 100
        within = np.trapezoid(np.cos(t * y) * stats.norm.pdf(x[:, None], y, 10), y)
        axes.plot(
            x, np.exp(-((10 * t) ** 2) / 2) * np.cos(t * x) - within, style, color=colour, label=f"k = {k}"
        )
    for low in (0, 80):
        axes.axvspan(
            low, low + 20, color="grey", alpha=0.15, linewidth=0, label="within 2 sigma" if low else None
        )
    axes.set(xlabel="x", ylabel="Smeared on the whole line, less on the window", xlim=(0, 100))
    axes.legend(frameon=False, ncols=3, loc="lower center")
    return figure


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table. Bias and error are medians; a failed fit counts as not covering."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--toys", "toys for each row", full=200, smallest=1)
    command_line.add_argument("--figure", type=Path, default=Path("edge_effect.png"))
    options = command_line.read(arguments)
    edge_effect().savefig(options.figure)
    warnings.simplefilter("ignore", f2f.F2FWarning)  # failures are counted below
    print_header("| phase | sigma | fit | m: bias | error | covers | gamma: bias | error | covers | failed |")
    # Each case takes seconds to trace its models, so the smallest run has only one.
    for index, toy in enumerate([Toy(sigma=3)] if options.smallest else CASES):
        for name, rows in study(toy, options.toys, np.random.default_rng(index)).items():
            cells = [f"{math.degrees(toy.phase):.0f}", f"{toy.sigma:g}", name]
            for offsets, errors in ((rows[:, 0] - toy.m, rows[:, 1]), (rows[:, 2] - toy.gamma, rows[:, 3])):
                covered = np.mean(np.abs(offsets) < errors)
                cells += [f"{np.nanmedian(offsets):+.2f}", f"{np.nanmedian(errors):.2f}", f"{covered:.0%}"]
            print("| " + " | ".join([*cells, str(np.isnan(rows[:, 0]).sum())]) + " |", flush=True)


if __name__ == "__main__":
    main()
