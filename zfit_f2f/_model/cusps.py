"""The `cusps` argument."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from .phase_space import PhaseSpace

if TYPE_CHECKING:
    from .setup import Source

CuspsLike: TypeAlias = PhaseSpace | Sequence[PhaseSpace] | None


def with_cusps(source: Source, argument: Any, *, is_shared: bool, decays: Sequence[PhaseSpace]) -> Source:
    """Check a caller's `cusps`, and return the channel with them.

    The argument `is_shared` if several channels take it from the call. `decays` are those of the listed
    propagators.
    """
    if argument is not None:
        raise NotImplementedError("cusps")
    return source
