"""Sending things that hold zfit objects to another process. Plain pickle fails on every zfit PDF."""

from __future__ import annotations

import pickle
from typing import Any

import zfit


def pickled(thing: Any, refusal: str) -> bytes:
    """Return bytes for ``zfit.dill.loads``, or raise a TypeError that starts with `refusal`."""
    try:
        return zfit.dill.dumps(thing, verify=False, recurse=True)
    except (TypeError, AttributeError, RuntimeError, pickle.PicklingError) as error:
        raise TypeError(f"{refusal}, since it cannot be pickled: {error}") from error
