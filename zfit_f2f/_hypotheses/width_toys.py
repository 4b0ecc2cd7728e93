"""CLs curves from toys."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import zfit

from .._experiment.experiment import Expectation, Experiment
from .._experiment.trial import Metric, Trial
from .._input.parameters import borrowed
from .._input.seeds import stream
from .calculators import FromToys, cls_curves
from .width_profile import WidthProfile

_TOY_WIDTHS = 8


def toy_grid(limits: list[float], widths: np.ndarray) -> np.ndarray:
    """Return widths that span the asymptotic limits with room to spare."""
    return np.geomspace(0.6 * min(*limits, widths[-1]), min(1.5 * max(limits), widths[-1]), _TOY_WIDTHS)


@dataclass(frozen=True)
class WidthToys:
    """One toy at a width of zero, tested at every width, and one at each width, tested there."""

    experiment: Experiment
    position: int
    widths: np.ndarray
    truths: list[Expectation]
    metrics: list[Metric]
    entropy: int

    def __call__(self, index: int) -> np.ndarray:
        """Return the statistics at each width: a row for each kind of toy, with NaN for a failure."""
        rng, found = stream(self.entropy, index), []
        with borrowed(self.experiment.variables):
            for truth, metric, widths in zip(
                self.truths, self.metrics, [self.widths, *self.widths[:, None]], strict=True
            ):
                start, samples = self.experiment.toy(truth, rng)
                profile = WidthProfile(Trial(self.experiment, samples), self.position, start, metric)
                statistic = profile(widths)
                found.append(statistic if profile.converged else np.full(widths.size, np.nan))
        return np.array([found[0], np.concatenate(found[1:])])


def curves_from_toys(
    loss: Any, gamma: zfit.Parameter, widths: np.ndarray, observed: np.ndarray, toys: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return the observed and expected CLs, and the doubts about them."""
    at_zero, at_width = toys.transpose(1, 2, 0)
    doubts = []
    failed = int(np.isnan(at_zero[0]).sum() + np.isnan(at_width).sum())
    if failed:
        doubts.append(
            f"{failed} of {at_width.size + len(toys)} toys could not be fitted. They are counted so as "
            "to raise the limit."
        )
    tables = (
        dict(zip(widths, np.nan_to_num(each, nan=fill), strict=True))
        for each, fill in ((at_width, 1e300), (at_zero, 0.0))
    )
    curves = cls_curves(FromToys(loss, lambda _: observed, *tables), gamma, widths)
    # Where no toy of either kind reaches the data, the ratio is unknown. Far above the limit that
    # is harmless.
    unknown = np.isnan(curves[0])
    if unknown.any() and not (curves[0][: unknown.argmax()] == 0).any():
        doubts.append(
            f"From a width of {widths[unknown][0]:.3g} on, no toy is as extreme as the data. CLs is "
            "taken as zero there; use more toys."
        )
    return np.nan_to_num(curves), doubts
