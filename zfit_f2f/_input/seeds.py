"""One random stream for each toy, so that its numbers depend on nothing but the seed and its index."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from .arguments import is_integer

Seed: TypeAlias = int | np.random.Generator | None


def entropy_of(seed: Seed) -> int:
    """Return the number that a study's streams derive from. A generator is advanced."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    if not is_integer(seed):
        raise TypeError(f"seed must be an int, a numpy.random.Generator or None, not {type(seed).__name__}.")
    if seed < 0:
        raise ValueError(f"seed must be non-negative, not {seed}.")
    return int(seed)


def stream(entropy: int, index: int) -> np.random.Generator:
    """Return the generator of one toy."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(index,)))
