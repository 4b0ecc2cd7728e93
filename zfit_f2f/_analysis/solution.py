"""All that a result needs to answer later questions: the objective, its minimum and the zfit objects."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import iminuit
import numpy as np
import zfit

from .._private_names import minimizer_holding
from .._series.curve import Window
from ..pdf import F2FTotalPDF
from .errors import Errors, ProfileInterval, profile_interval
from .estimate import Estimate
from .goodness import Goodness
from .minimise import CheckedMinimum
from .model import FitModel
from .objective import Objective
from .parameters import GAMMA, M, borrowed

# Fits a model to data: the structure at the given values of an earlier fit, or the best one in the window.
Solver = Callable[[FitModel, Any, np.ndarray | None], "Solution"]


@dataclass(frozen=True, eq=False)
class Solution:
    """A finished fit. Its zfit objects are slow to make, so they wait until they are asked for."""

    objective: Objective
    minimum: CheckedMinimum
    errors: Errors
    goodness: Goodness
    doubts: tuple[str, ...]
    solver: Solver

    @property
    def model(self) -> FitModel:
        """What was fitted."""
        return self.objective.model

    @property
    def data(self) -> Any:
        """The events, histogram or points."""
        return self.objective.data

    @property
    def window(self) -> Window:
        """The fitted range."""
        return self.data.window

    def estimate(self, index: int) -> Estimate:
        """Return one parameter with its error."""
        return Estimate(float(self.minimum.values[index]), float(self.standard_errors[index]))

    @cached_property
    def standard_errors(self) -> np.ndarray:
        """The error of every parameter."""
        return np.sqrt(np.diag(self.errors.covariance))

    @property
    def valid(self) -> bool:
        """Whether the fit converged and has errors."""
        return bool(self.minimum.converged and np.isfinite(self.standard_errors[[M, GAMMA]]).all())

    def interval(self, name: str, cl: float) -> ProfileInterval:
        """Return the profile interval of one parameter."""
        index = self.objective.parameters.names.index(name)
        with borrowed(self.model.compiled.variables):
            return profile_interval(self.objective, self.minimum, self.errors, index, cl)

    @cached_property
    def zfit_model(self) -> tuple[F2FTotalPDF, list[Any]]:
        """The total PDF, and the zfit parameter or number behind each slot."""
        return self.model.as_zfit(self.minimum.values, self.standard_errors)

    @cached_property
    def zfit_loss(self) -> Any:
        """The zfit loss."""
        (model, behind), parameters = self.zfit_model, self.objective.parameters
        constraints = [
            zfit.constraint.GaussianConstraint(
                [behind[index] for index in each.indices],
                observation=each.centre,
                cov=np.linalg.inv(each.whitening.T @ each.whitening),
            )
            for each in parameters.constraints
        ]
        return self.objective.as_zfit(model, constraints)

    @cached_property
    def zfit_result(self) -> zfit.result.FitResult:
        """The minimum as zfit's result."""
        minimum, loss = self.minimum, self.zfit_loss
        free = np.flatnonzero(minimum.free)
        params = [self.zfit_model[1][index] for index in free]
        with self._at_minimum():
            lowest = float(loss.value(full=False))
            minimizer = minimizer_holding(_minuit_at(loss, params, lowest, minimum.scales[free]))
            return zfit.result.FitResult(
                loss=loss,
                params=dict(zip(params, minimum.values[free].tolist(), strict=True)),
                minimizer=minimizer,
                valid=self.valid,
                converged=minimum.converged,
                edm=minimum.edm,
                fminopt=lowest,
                criterion=None,
                approx={"inv_hessian": self.errors.curvature[np.ix_(free, free)]},
            )

    @contextmanager
    def _at_minimum(self) -> Iterator[None]:
        pairs = zip(self.zfit_model[1], self.minimum.values, strict=True)
        settings = [(parameter, value) for parameter, value in pairs if isinstance(parameter, zfit.Parameter)]
        with borrowed([parameter for parameter, _ in settings]):
            for parameter, value in settings:
                parameter.assign(value)
            yield


def _minuit_at(loss: Any, params: list[zfit.Parameter], lowest: float, steps: np.ndarray) -> iminuit.Minuit:
    # Minuit's steps grow with the size of the loss, and zfit's offset of 1e4 can cost errors a few percent.
    def above_lowest(values: np.ndarray) -> float:
        for parameter, value in zip(params, values, strict=True):
            parameter.assign(value)
        return float(loss.value(full=False)) - lowest

    minuit = iminuit.Minuit(above_lowest, np.array([float(p) for p in params]), name=[p.name for p in params])
    minuit.errordef, minuit.errors = loss.errordef, steps
    minuit.limits = [(float(p.lower), float(p.upper)) for p in params]
    return minuit
