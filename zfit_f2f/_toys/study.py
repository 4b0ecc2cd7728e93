"""Fitting many toys."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from zfit.interface import ZfitPDF

from .._diagnostics.verdict import judge
from .._engine.problem import Problem
from .._engine.setup import FitArguments, PoleSlots, Setup
from .._input.arguments import as_count, as_number, pdf_window, present_value
from .._input.data.reading import read_data
from .._input.exclusion import Stretches, as_stretches, cut_to
from .._input.parameters import Slot, among
from .._input.seeds import Seed, entropy_of, stream
from .._measuring.fit import solve_counts
from .._results.fitted import plain
from .._results.toy_study import ToyStudy, collect
from .._warnings import warn
from ..pdf import SmoothBackground
from .checkpoint import Checkpoint
from .execution import MAX_TOYS, check_executor, run_all
from .truth import Truth, resonance_of, tabulate

_FIT_OPTIONS = ("resolution", "m", "gamma", "remainder", "envelope", "exclude", "constraints")


def toy_study(
    truth: ZfitPDF,
    background: ZfitPDF,
    n_toys: int,
    *,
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
    background : zfit PDF
        As for `fit`. Its parameters are left as they are. A template's simulation is not drawn anew.
    n_toys : int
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
        `resolution`, `m`, `gamma`, `remainder`, `envelope`, `exclude` and `constraints`, as for `fit`. Each
        toy draws a constraint's centre anew: about the parameter's value if `truth` holds it, and else about
        the centre that was given.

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
    window = pdf_window(background, "background")
    exclude = as_stretches(fit_options.pop("exclude", ()), window)
    table = tabulate(truth, window)
    pole, setup = FitArguments(background, **fit_options).read()
    if table.binned:
        expected = read_data((table.counts, table.edges), window, name="truth", exclude=exclude).histogram
        Problem([pole], [setup], [expected]).require_enough(expected.n_bins, "bins")
    true_m, true_gamma = (
        found if given is None else as_number(given, name)
        for name, given, found in zip(
            ("true_m", "true_gamma"), (true_m, true_gamma), resonance_of(truth), strict=True
        )
    )

    in_truth = truth.get_params(floating=None, is_yield=None)
    tied = [
        np.array(
            [
                present_value(p) if among(p, in_truth) else centre
                for p, centre in zip(tie.sources, tie.centre, strict=True)
            ]
        )
        for tie in setup.ties
    ]
    job = _Toy(table, pole, setup, exclude, tied)

    file = None if checkpoint is None else Checkpoint(checkpoint)
    entropy = file.header["seed"] if seed is None and file and file.header else entropy_of(seed)
    records = {}
    if file:
        file.agree_on(entropy, _settings(job))
        records = file.records
    missing = [index for index in range(n_toys) if index not in records]
    for index, record in run_all(
        dataclasses.replace(job, entropy=entropy), missing, executor, progress="Toys" if progress else None
    ):
        records[index] = record
        if file:
            file.append(record)
    study = collect([records[index] for index in range(n_toys)], true_m, true_gamma, entropy)
    warn(study.warnings)
    return study


@dataclasses.dataclass(frozen=True)
class _Toy:
    truth: Truth
    pole: PoleSlots
    setup: Setup
    exclude: Stretches
    tied: list[np.ndarray]
    entropy: int = 0

    def __call__(self, index: int) -> dict[str, Any]:
        drawn = self.truth.draw(rng := stream(self.entropy, index))
        ties = tuple(tie.drawn(true, rng) for tie, true in zip(self.setup.ties, self.tied, strict=True))
        try:
            data = read_data(drawn, self.setup.background.window, name="the toy", exclude=self.exclude)
            solved = solve_counts(self.pole, self.setup._replace(ties=ties), data)
            doubts = list(judge(solved).doubts)
        except (ValueError, ArithmeticError) as error:
            numbers = [math.nan] * 4
            valid = False
            doubts = [f"The fit could not be made: {error}"]
        else:
            numbers = [
                each[at]
                for at in solved.problem.poles[0]
                for each in (solved.minimum.values, solved.errors.standard)
            ]
            valid = solved.valid
        estimates = dict(zip(("m", "m_error", "gamma", "gamma_error"), map(plain, numbers), strict=True))
        return {"toy": index, **estimates, "valid": valid, "warnings": doubts}


def _settings(job: _Toy) -> dict[str, Any]:
    """Return what decides a study's numbers. Parameters' names do not: they differ between programs."""
    truth, pole, setup = job.truth, job.pole, job.setup
    (mass, width), background, resolution = pole, setup.background, setup.resolution

    def described(
        slots: Sequence[Slot], before: Sequence[Slot] = (), *, with_starts: bool = True
    ) -> list[Any]:
        return [
            [
                bool(slot.floating),
                plain(slot.lower),
                plain(slot.upper),
                float(slot.start) if with_starts or not slot.floating else None,
            ]
            for slot in slots
            if slot.source is None or not among(slot.source, (other.source for other in before))
        ]

    x = np.linspace(*background.window, 17)
    knots = [Slot("knot", each, floating=False) for each in background.knots]
    shape: list[Any] = [described([*background.slots, *knots], pole, with_starts=False)]
    if type(background.pdf) is SmoothBackground:  # its fits do not depend on where it starts
        shape.insert(0, background.pdf.log)
    else:
        shape.append(np.ravel(background.pdf.pdf(x)).tolist())
        shape += [float(np.abs(each.whitening).sum()) for each in background.constraints]
    cores = [resolution.core(m, resolution.parameters.start) for m in np.clip(x, mass.lower, mass.upper)]
    optional = {
        "exclude": [list(each) for each in cut_to(job.exclude, background.window)],
        "constraints": [
            np.hstack([true, tie.centre, tie.whitening.ravel()]).tolist()
            for tie, true in zip(setup.ties, job.tied, strict=True)
        ],
    }
    return {
        "truth": truth.describe(),
        "background": [*background.window, *shape],
        "resolution": [
            cores[0].shift,
            described(resolution.parameters.slots, [*pole, *background.slots]),
            [core.sigma for core in cores],
            cores[0].height_at_ends,
        ],
        "m": described([mass]),
        "gamma": described([width]),
        "remainder": setup.n_remainder,
        "envelope": setup.envelope,
        **{name: value for name, value in optional.items() if value},
    }
