"""Sending things that hold zfit objects to another process. Plain pickle fails on every zfit PDF."""

from __future__ import annotations

import copyreg
import gc
import io
import pickle
import sys
from functools import partial
from typing import Any

import dill
import zfit
from zfit.binned import Binnings

from ._input.parameters import settable

if sys.version_info < (3, 11):
    # There `object` has no `__getstate__`, and a binning answers for that name with a tuple. A model that was
    # once binned points to its binning, so `zfit.dill` needs this too.
    copyreg.pickle(Binnings, lambda axes: (Binnings, (tuple(axes),)))


class _Pickler(dill.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        """Keep a parameter off its limit, where zfit would write it but not read it."""
        if type(thing) is not zfit.Parameter:
            return NotImplemented
        make, arguments = thing.__reduce__()
        return partial(make, value=settable(float(thing.value()), thing.lower, thing.upper)), arguments


def pickled(thing: Any, refusal: str) -> bytes:
    """Return bytes for ``zfit.dill.loads``, or raise a TypeError that starts with `refusal`."""
    for is_last in (False, False, True):
        try:
            _Pickler(file := io.BytesIO(), recurse=True).dump(thing)
            break
        except (TypeError, AttributeError, RuntimeError, pickle.PicklingError) as error:
            if is_last:
                raise TypeError(f"{refusal}, since it cannot be pickled: {error}") from error
            gc.collect()  # zfit's objects may still point to graphs that are no longer in use
    return file.getvalue()
