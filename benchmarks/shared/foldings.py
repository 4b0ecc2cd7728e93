"""Spectra through a detector, folded with nothing from the package. They are those of `tests/spectra.py`."""

import sys

import numpy as np
from scipy import stats

from benchmarks.shared.processes import REPOSITORY

sys.path.insert(0, str(REPOSITORY / "tests"))
import spectra

__all__ = ["crystal_ball", "spectra"]


def crystal_ball(residual: np.ndarray, _: np.ndarray) -> np.ndarray:
    """Return the distribution function for alpha = 1.5 and n = 4."""
    return stats.crystalball.cdf(residual, 1.5, 4)
