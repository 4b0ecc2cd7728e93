"""One toy of any study: draw the data, draw the constraints, refit, and record what came out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._data.arguments import Seed, entropy_of, stream
from .._data.forms import Events
from .._fit.parallel import run_all
from .._fit.solved import Solved
from .._model.setup import Source
from .checkpoint import Checkpoint
from .records.estimates import plain
from .results.propagator_pole import summary_of
from .results.toys import TOY_NUMBERS


@dataclass(frozen=True)
class Toys:
    """`draws` give each source new data, and `true_centres` has the true values behind each constraint.

    `refit` fits such sources. A record has the numbers of its one resonance, or else the count, and lists of
    numbers for the resonances that match the `truths`, each of which is a place and an extent. The lists
    go on with the pole of each true resonance whose number is among the `propagators`.
    """

    sources: Sequence[Source]
    draws: Sequence[Callable[[np.random.Generator], Any]]
    true_centres: Sequence[np.ndarray]
    refit: Callable[[tuple[Source, ...]], Solved]
    truths: np.ndarray | None = None
    propagators: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        # They travel to the workers, which need none of the observed data.
        emptied = [each._replace(data=Events(np.zeros(0), None, each.data.window)) for each in self.sources]
        object.__setattr__(self, "sources", emptied)

    def run(
        self,
        n_toys: int,
        seed: Seed,
        executor: Executor | None,
        progress: bool,
        checkpoint: Any,
        settings: Callable[[], dict[str, Any]],
    ) -> tuple[list[dict[str, Any]], int]:
        """Return each toy's record, from a checkpoint or else from its fit, and the seed that was used."""
        n_resonances = None if self.truths is None else len(self.truths) + len(self.propagators)
        file = None if checkpoint is None else Checkpoint(checkpoint, n_resonances)
        entropy = file.header["seed"] if seed is None and file and file.header else entropy_of(seed)
        records = {}
        if file:
            file.agree_on(entropy, settings())
            records = file.records
        missing, job = [index for index in range(n_toys) if index not in records], partial(self._one, entropy)
        for index, record in run_all(job, missing, executor, progress="Toys" if progress else None):
            records[index] = record
            if file:
                file.append(record)
        return [records[index] for index in range(n_toys)], entropy

    def _one(self, entropy: int, index: int) -> dict[str, Any]:
        rng = stream(entropy, index)
        try:
            data = [draw(rng) for draw in self.draws]
            pairs = zip(self.sources[0].priors, self.true_centres, strict=True)
            priors = tuple(prior.drawn(true, rng) for prior, true in pairs)
            solved = self.refit(
                tuple(
                    each._replace(data=own, priors=priors)
                    for each, own in zip(self.sources, data, strict=True)
                )
            )
        except (ValueError, ArithmeticError) as error:
            count, valid, warnings = -1, False, [f"The fit could not be made: {error}"]
            fitted = np.zeros((0, 2, 4))
        else:
            count, valid, warnings = len(solved.reported), solved.valid, list(solved.warnings)
            fitted = masses_and_widths(solved)
        own, of_poles = self._matched(fitted).swapaxes(0, 1)
        columns = [
            list(map(plain, column)) for column in np.vstack([own, of_poles[list(self.propagators)]]).T
        ]
        numbers: dict[str, Any] = dict(zip(TOY_NUMBERS, columns, strict=True))
        if self.truths is None:
            return {
                "toy": index,
                **{key: numbers[key][0] for key in numbers},
                "valid": valid,
                "warnings": warnings,
            }
        return {"toy": index, "count": count, **numbers, "valid": valid, "warnings": warnings}

    def _matched(self, fitted: np.ndarray) -> np.ndarray:
        """Return the `masses_and_widths` for each true resonance, or NaN if none lies within its extent."""
        truths = np.zeros((1, 2)) if self.truths is None else self.truths
        if len(fitted) == len(truths):
            return fitted
        matched = np.full((len(truths), 2, 4), np.nan)
        if len(fitted):
            distances = np.abs(truths[:, :1] - fitted[:, 1, 0])
            is_found = distances.min(axis=1) < truths[:, 1]
            matched[is_found] = fitted[distances.argmin(axis=1)[is_found]]
        return matched


def masses_and_widths(solved: Solved) -> np.ndarray:
    """Return m, its error, gamma and its error for each resonance of a fit, as (resonances, 2, 4).

    The second axis holds the resonance's own numbers, and then those of a propagator's pole. A simple pole
    has its own twice.
    """
    values = solved.minimum.values[solved.reported]
    errors = solved.errors.standard[solved.reported]
    numbers = np.stack([values, errors], axis=-1).reshape(-1, 1, 4).repeat(2, axis=1)
    for number in range(len(numbers)):
        propagator = summary_of(solved, number)
        if propagator is not None:
            numbers[number, 1] = *propagator.pole_m, *propagator.pole_gamma
    return numbers


class Truth(NamedTuple):
    """Expected events in cells. A toy is those cells' counts if `binned`, and otherwise events."""

    counts: np.ndarray
    edges: np.ndarray
    binned: bool

    def draw(self, rng: np.random.Generator) -> Any:
        """Return one toy, in a form that `fit` takes."""
        if self.binned:
            return rng.poisson(self.counts), self.edges
        cell = np.repeat(np.arange(self.counts.size), rng.poisson(self.counts))
        return self.edges[cell] + np.diff(self.edges)[cell] * rng.random(cell.size)

    def describe(self) -> list[Any]:
        """Return a few numbers that tell it from another."""
        totals = np.interp(
            np.linspace(self.edges[0], self.edges[-1], 65)[1:],
            self.edges,
            np.append(0, np.cumsum(self.counts)),
        )
        return [
            self.counts.size if self.binned else None,
            float(self.edges[0]),
            float(self.edges[-1]),
            *totals.tolist(),
        ]
