"""The paper's Higgs study on a parametric four-muon spectrum, and a limit from CMS's four-lepton events."""

import warnings

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header
from zfit_f2f._zfit.hypotheses.width_profile import WidthProfile
from zfit_f2f._zfit.losses.objective import LossObjective
from zfit_f2f._zfit.losses.reading import read_loss

# isort: split
import zfit
import zfit.z.numpy as znp

SIGMA, MASS, WIDTH, SIGNAL = 1.19, 125.0, 0.0041, 20.0
# What full interference with a tenth of the background, the share from gluon fusion, would give.
INTERFERENCE = -2 * np.sqrt(np.pi * WIDTH / 2 * SIGNAL * 0.1)
FITS = [
    ("peak only, 100-170", (100, 170), False),
    ("F2F, 100-170", (100, 170), True),
    ("F2F, 100-800", (100, 800), True),
]


def continuum(x: np.ndarray) -> np.ndarray:
    """Return events per GeV: one at low mass, then the ZZ threshold and a falling tail."""
    return (1 + 12 / (1 + znp.exp((186 - x) / 3))) / (1 + (x / 240) ** 5)


class Continuum(zfit.pdf.ZPDF):
    """The background's shape, which the fits take as known."""

    _PARAMS = ()

    def _unnormalized_pdf(self, x: zfit.Data) -> np.ndarray:
        return continuum(x.value()[:, 0])


def resonance(obs: zfit.Space, resolution: object, *, interfering: bool) -> f2f.FourierEffectiveSignal:
    """Return the signal at its true values."""
    m, gamma = zfit.Parameter("m", MASS, 120, 130), zfit.Parameter("gamma", WIDTH, 0, 40)
    n_asym = zfit.Parameter("n_asym", INTERFERENCE) if interfering else 0.0
    return f2f.FourierEffectiveSignal(
        m, gamma, zfit.Parameter("n_sym", SIGNAL), n_asym, obs, resolution=resolution
    )


def study(window: tuple[float, float], interfering: bool, n_toys: int, limit_toys: int) -> list[str]:
    """Return one column of the table."""
    obs, x = zfit.Space("x", *window), np.arange(window[0] + 0.1, window[1], 0.2)
    events = zfit.Parameter("events", 0.2 * float(np.sum(continuum(x))), 0, 1e4)
    signal = resonance(obs, SIGMA, interfering=interfering)
    model = f2f.F2FTotalPDF(signal, Continuum(obs=obs, extended=events))
    loss = zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(x, obs=obs, weights=0.2 * model.ext_pdf(x)))
    gamma = signal.params["gamma"]
    limits = [f2f.width_limit(loss, gamma, n_toys=n, seed=1) for n in (None, limit_toys)]

    # `fit` cannot hold n_asym at zero, so both kinds of fit use the toy machinery behind `width_limit`.
    experiment, data, *_ = read_loss(loss)
    truth, rng = experiment.expectation(experiment.parameters.start), np.random.default_rng(1)
    metric, rows = LossObjective(experiment, data).metric(truth.values, experiment.parameters.floating), []
    for _ in range(n_toys):
        start, samples = experiment.toy(truth, rng)
        best = WidthProfile(
            LossObjective(experiment, samples), experiment.index_of(gamma), start, metric
        ).best[0]
        rows.append(
            [
                *best.values[[experiment.index_of(signal.params["m"]), experiment.index_of(gamma)]],
                not best.converged,
            ]
        )
    masses, widths, failed = np.transpose(rows)
    print(*(sentence for limit in limits[1:] for sentence in limit.warnings), sep="\n", flush=True)
    return [
        f"{masses.mean():.2f} +- {masses.std():.2f}",
        *(f"{np.quantile(widths, level):.2f}" for level in (0.683, 0.9)),
        *(f"{limit.expected[2]:.1f}" for limit in limits),
        f"{failed.sum():.0f}",
    ]


def cms_limit(toy_counts: list[int | None]) -> None:
    """Print limits from the real events, with one constrained resolution for all three channels.

    There is a limit for each number of toys, and None stands for the asymptotic formulas.
    """
    obs, sigma = zfit.Space("x", 105, 160), zfit.Parameter("sigma", 1.7, 0.5, 4)
    signal = resonance(obs, sigma, interfering=True)
    signal.params["m"].floating = False  # so few events cannot find both the mass and the phase
    data = zfit.Data(f2f.datasets.cms_four_lepton(), obs=obs)
    model = f2f.F2FTotalPDF(
        signal, f2f.SmoothBackground(obs, 0, extended=zfit.Parameter("events", 25.0, 0, 200))
    )
    loss = zfit.loss.ExtendedUnbinnedNLL(
        model, data, constraints=zfit.constraint.GaussianConstraint(sigma, 1.7, sigma=0.3)
    )
    print(f"\nCMS four-lepton events: {int(data.num_entries)} of 278 lie between 105 and 160 GeV")
    for n in toy_counts:
        print(f2f.width_limit(loss, signal.params["gamma"], n_toys=n, seed=1), flush=True)


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table, then the limits from real events."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--toys", "toys for the fitted masses and widths", full=1000, smallest=2)
    command_line.add_size("--limit-toys", "toys at each width for a limit", full=200, smallest=20)
    options = command_line.read(arguments)
    fits = FITS[:1] if options.smallest else FITS
    warnings.simplefilter("ignore", f2f.F2FWarning)  # printed with each limit
    columns = [
        study(window, interfering, options.toys, options.limit_toys) for _, window, interfering in fits
    ]
    labels = ["fitted mass", "68.3% of fitted widths lie below", "90% of fitted widths lie below"]
    labels += ["expected 95% CLs limit, asymptotic", "expected 95% CLs limit, toys", "failed fits"]
    print_header("| | " + " | ".join(name for name, *_ in fits) + " |")
    for cells in zip(labels, *columns, strict=True):
        print("| " + " | ".join(cells) + " |", flush=True)
    cms_limit([None] if options.smallest else [None, options.limit_toys])


if __name__ == "__main__":
    main()
