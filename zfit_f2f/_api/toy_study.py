"""Fitting many toys."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.arguments import ObsLike, Seed, as_count, as_number, is_integer
from .._data.exclusion import Stretches, as_stretches, cut_to, joined, kept_shares
from .._data.forms import Data
from .._data.reading import observable_of, read_data
from .._fit.parallel import MAX_TOYS, check_executor
from .._fit.solved import Solved
from .._lazy import is_zfit, zfit_side
from .._math.window import Window
from .._model.incoherent_terms import IncoherentTerm
from .._model.parameters import Parameter, among
from .._model.phase_space import PhaseSpace
from .._model.problem import Problem
from .._model.resolution import Resolution
from .._model.resonance import ResonanceModel
from .._model.response import Response
from .._model.setup import FitArguments, Setup, Source
from .._model.terms import Term
from .._warnings import warn
from .channels import Channel, read_for_one
from .fit import measure
from .records.estimates import plain
from .results.toys import ToyStudy, collect
from .toys import Toys, Truth

if TYPE_CHECKING:
    from zfit.interface import ZfitPDF

_OF_CHANNEL = "resolution", "radiation", "factor", "interference", "scale_error", "cusps", "incoherent"
_FIT_OPTIONS = (*_OF_CHANNEL, "m", "gamma", "remainder", "envelope", "exclude", "constraints")
_FINGERPRINT_BINS = 1024
_FINGERPRINT_MOMENTS = 8


def toy_study(
    truth: ZfitPDF,
    background: ZfitPDF | int,
    n_toys: int,
    *,
    obs: ObsLike | None = None,
    seed: Seed = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    true_m: float | None = None,
    true_gamma: float | None = None,
    **fit_options: Any,
) -> ToyStudy:
    """Draw toys from a PDF and `fit` each, to see the bias, the pulls and the coverage.

    Parameters
    ----------
    truth : zfit PDF
        Any extended PDF that covers the window, at its present values. Each toy's size is Poisson
        distributed. A binned PDF gives histograms.
    background : int or zfit PDF
        As for `fit`. Its parameters are left as they are. A template's simulation is not drawn anew.
    n_toys : int
    obs : zfit.Space or (low, high), optional
        The window, if the background is a degree. By default that of `truth`.
    seed : int or numpy.random.Generator, optional
        A toy's numbers depend only on the seed and its index, not on the executor or on `n_toys`.
    executor : concurrent.futures.Executor, optional
        A process pool, or Dask's ``client.get_executor()``. By default the toys run in this process.
    checkpoint : path, optional
        A file that each finished toy is added to. The same call resumes from it, also with more toys. With
        no `seed` it takes the file's.
    progress : bool, default True
        Show a progress bar.
    true_m, true_gamma : float, optional
        What pulls refer to. By default, the resonance in `truth` if that is one of our PDFs.
    **fit_options
        Any keyword of `fit`. Each toy draws a constraint's centre anew: about the parameter's value if
        `truth` holds it, and else about the centre that was given. So it does for the scale. The simulation
        behind an `incoherent` part is not drawn anew.

    Returns
    -------
    ToyStudy

    Warns
    -----
    F2FWarning
        Once for each kind of warning that the fits gave, and if any fit failed.
    """
    n_toys = as_count(n_toys, "n_toys", 1, MAX_TOYS)
    check_executor(executor)
    if unknown := sorted(fit_options.keys() - set(_FIT_OPTIONS)):
        raise TypeError(f"{unknown[0]} is not an option of fit, which has {', '.join(_FIT_OPTIONS)}.")
    if obs is None and is_integer(background):
        obs = zfit_side.space_of_truth(truth)
    window = observable_of(None, obs, background).window
    exclude = as_stretches(fit_options.pop("exclude", ()), window)
    table = zfit_side.tabulate(truth, window)
    gaps = zfit_side.gaps_of(background) if is_zfit(background, "interface.ZfitPDF") else ()
    if gaps and not table.counts[kept_shares(table.edges[:-1], table.edges[1:], gaps) == 0].any():
        exclude = joined([*exclude, *gaps])  # as `fit` would find for each toy
    # The model is read beside one stand-in for all toys.
    detector = {name: fit_options.pop(name, None) for name in _OF_CHANNEL}
    response = detector["resolution"]
    edges = response.edges if isinstance(response, Response) else np.union1d(window, gaps)
    stand_in = np.full(edges.size - 1, math.ceil(table.counts.sum() / (edges.size - 1)))
    call = Channel((stand_in, edges), obs, background=background, **detector)
    arguments = read_for_one(call, **fit_options)
    pole, (setup,) = arguments.pole, arguments.setups
    if table.binned:
        expected = read_data((table.counts, table.edges), window, name="truth", exclude=exclude).histogram
        setup.resolution.binned(expected)
        Problem([pole], [setup], [expected]).require_enough()
    true_m, true_gamma = (
        found if given is None else as_number(given, name)
        for name, given, found in zip(
            ("true_m", "true_gamma"), (true_m, true_gamma), zfit_side.resonance_of(truth), strict=True
        )
    )

    in_truth = truth.get_params(floating=None, is_yield=None)
    true_centres = [
        np.array(
            [
                zfit_side.present_value(p) if among(p, in_truth) else centre
                for p, centre in zip(prior.sources, prior.centre, strict=True)
            ]
        )
        for prior in setup.priors
    ]
    (source,) = arguments.sources
    # One background serves all toys, unless it has cusps, whose terms depend on where a toy has events.
    toys = Toys(
        [source if source.cusps else source._replace(background=setup.background)],
        [partial(_drawn, table, window, exclude, setup.resolution)],
        true_centres,
        partial(_refit, arguments._replace(sources=())),
    )
    settings = partial(_settings, table, window, pole, setup, source.cusps, exclude, true_centres)
    records, entropy = toys.run(n_toys, seed, executor, progress, checkpoint, settings)
    study = collect(records, true_m, true_gamma, entropy)
    warn(study.warnings)
    return study


def _drawn(
    truth: Truth, window: Window, exclude: Stretches, resolution: Resolution, rng: np.random.Generator
) -> Data:
    return resolution.binned(read_data(truth.draw(rng), window, name="the toy", exclude=exclude))


def _refit(arguments: FitArguments, sources: tuple[Source, ...]) -> Solved:
    return measure(arguments._replace(sources=sources)).solved


def _fingerprint(term: Term, window: Window) -> list[float]:
    """Return a few numbers that tell an incoherent term from another: its moments, and its errors' sizes."""
    assert isinstance(term, IncoherentTerm)
    contents = term.shape_between(window.grid(_FINGERPRINT_BINS))
    moments = contents @ np.vander(np.linspace(0, 1, _FINGERPRINT_BINS), _FINGERPRINT_MOMENTS)
    precisions = [float(np.abs(constraint.whitening).sum()) for constraint in term.constraints]
    return [*moments.tolist(), *precisions]


def _settings(
    truth: Truth,
    window: Window,
    pole: ResonanceModel,
    setup: Setup,
    cusps: Sequence[PhaseSpace],
    exclude: Stretches,
    true_centres: list[np.ndarray],
) -> dict[str, Any]:
    """Return what decides a study's numbers. Parameters' names do not: they differ between programs."""
    mass, width = pole.mass, pole.width
    background, resolution = setup.background, setup.resolution

    def described(
        parameters: Sequence[Parameter], before: Sequence[Parameter] = (), *, with_starts: bool = True
    ) -> list[Any]:
        return [
            [
                bool(parameter.floating),
                plain(parameter.lower),
                plain(parameter.upper),
                float(parameter.start) if with_starts or not parameter.floating else None,
            ]
            for parameter in parameters
            if parameter.source is None or not among(parameter.source, (other.source for other in before))
        ]

    x = np.linspace(*background.window, 17)
    knots = [Parameter("knot", each, floating=False) for each in background.knots]
    shape: list[Any] = [described([*background.parameters, *knots], pole.parameters, with_starts=False)]
    if (
        background.pdf is None or type(background.pdf) is zfit_side.SmoothBackground
    ):  # no matter where these start
        shape.insert(0, getattr(background.pdf, "log", False))
    else:
        shape.append(np.ravel(background.pdf.pdf(x)).tolist())
        shape += [float(np.abs(each.whitening).sum()) for each in background.constraints]
    cores = [resolution.core(m, resolution.parameters.start) for m in np.clip(x, mass.lower, mass.upper)]
    shape_of_factor = setup.factor.shape
    optional = {
        "radiation": setup.radiation and repr(setup.radiation),
        "no interference": not setup.interference,
        "factor": bool(setup.factor.parts)
        and [
            setup.factor.size(np.array([[each.start for each in setup.factor.parameters]]))[0].item(),
            [] if shape_of_factor is None else shape_of_factor(x).tolist(),
        ],
        "response": resolution.response and resolution.response.matrix.sum(axis=1).tolist(),
        "kernel": resolution.shares is not None
        and np.array([*resolution.gaussians, resolution.shares]).tolist(),
        "cusps": [[cusp.threshold, cusp.l] for cusp in cusps],
        "incoherent": [
            [described(term.parameters, pole.parameters, with_starts=False), _fingerprint(term, window)]
            for term in setup.incoherent.values()
        ],
        "exclude": [list(each) for each in cut_to(exclude, background.window)],
        "constraints": [
            np.hstack([true, prior.centre, prior.whitening.ravel()]).tolist()
            for prior, true in zip(setup.priors, true_centres, strict=True)
        ],
    }
    return {
        "truth": truth.describe(),
        "background": [*background.window, *shape],
        "resolution": [
            cores[0].shift,
            described(resolution.parameters, [*pole.parameters, *background.parameters]),
            [core.sigma for core in cores],
            cores[0].height_at_ends,
        ],
        "m": described([mass]),
        "gamma": described([width]),
        "remainder": setup.n_remainder,
        "envelope": setup.envelope,
        **{name: value for name, value in optional.items() if value},
    }
