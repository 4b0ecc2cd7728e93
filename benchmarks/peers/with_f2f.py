"""Whole calls of zfit-f2f, with no start values."""

import functools
import multiprocessing
import time
import warnings
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

import numpy as np
from harness import MASSES, N_TOYS, SIGMA, WIDTHS, WINDOW, run

began = time.perf_counter()
import zfit_f2f as f2f  # noqa: E402

IMPORT_SECONDS = time.perf_counter() - began


def fit(events: Any, background: Any = 1) -> list[float]:
    """Fit events or a histogram."""
    result = f2f.fit(events, background, obs=WINDOW, resolution=SIGMA)
    return [*result.m, *result.gamma]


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
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        run(
            {
                "fit": fit,
                "bins": fit,
                "bins, anew": lambda bins: fit(bins, f2f.SmoothBackground(WINDOW, 1)),
                "scan": scan,
                "toys": toys,
                "pool": functools.partial(toys, executor=pool),
            },
            IMPORT_SECONDS,
        )
