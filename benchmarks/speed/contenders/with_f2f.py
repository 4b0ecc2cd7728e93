"""Whole calls of zfit-f2f, with no start values; and its solver alone, from the true ones."""

import functools
import time
import warnings
from concurrent.futures import Executor
from typing import Any

import numpy as np

from benchmarks.shared.processes import new_processes
from benchmarks.speed.contenders.harness import MASSES, N_TOYS, SIGMA, WIDTHS, WINDOW, run

began = time.perf_counter()
import zfit_f2f as f2f  # noqa: E402
from zfit_f2f._api.channels import read_for_one  # noqa: E402
from zfit_f2f._fit.minimiser import find_minimum  # noqa: E402
from zfit_f2f._model.problem import Problem  # noqa: E402

IMPORT_SECONDS = time.perf_counter() - began


def fit(events: Any, background: Any = 1) -> list[float]:
    """Fit events or a histogram."""
    result = f2f.fit(events, background, obs=WINDOW, resolution=SIGMA)
    return [*result.m, *result.gamma]


def solve(histogram: tuple[np.ndarray, np.ndarray]) -> list[float]:
    """Do what a fit by hand does: minimise from the true values and take the errors, with no checks."""
    arguments = read_for_one(f2f.Channel(histogram, background=1, resolution=SIGMA))
    problem, total = (
        Problem([arguments.pole], arguments.setups, [arguments.sources[0].data]),
        histogram[0].sum(),
    )
    start = np.array([125, 10, 0.012 * total, -0.07 * total, total, -0.375])
    minimum = find_minimum(problem, start, problem.parameters.floating)
    return np.column_stack([minimum.values, problem.errors(minimum).standard])[:2].ravel().tolist()


def scan(events: np.ndarray) -> list[float]:
    """Scan the grid, with the envelope."""
    f2f.scan(events, 1, MASSES, WIDTHS, obs=WINDOW, resolution=SIGMA, progress=False)
    return []


def toys(events: np.ndarray, executor: Executor | None = None) -> list[float]:
    """Draw and fit toys of the same size."""
    background = f2f.SmoothBackground(WINDOW, 1, coeffs=[-0.375], extended=events.size)
    truth = f2f.ExplicitInterferencePDF(125, 10, np.pi, 0.0122 * events.size, background, resolution=SIGMA)
    options = {"seed": 1, "executor": executor, "progress": False, "resolution": SIGMA}
    f2f.toy_study(truth, 1, N_TOYS, **options)
    return []


if __name__ == "__main__":
    warnings.simplefilter("ignore", f2f.F2FWarning)
    with new_processes(2) as pool:
        run(
            {
                "fit": fit,
                "bins": fit,
                "bins, anew": lambda bins: fit(bins, f2f.SmoothBackground(WINDOW, 1)),
                "bins, solver": solve,
                "scan": scan,
                "toys": toys,
                "pool": functools.partial(toys, executor=pool),
            },
            IMPORT_SECONDS,
        )
