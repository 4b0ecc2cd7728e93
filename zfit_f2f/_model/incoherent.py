"""The `incoherent` argument."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .constraints import Prior

if TYPE_CHECKING:
    from .setup import Source


def with_incoherent(
    source: Source, argument: Any, elsewhere: Sequence[Any], variations: dict[str, Prior], *, is_shared: bool
) -> Source:
    """Check a caller's `incoherent`, and return the channel with those terms.

    The argument `is_shared` if several channels take it from the call.
    """
    if argument is not None:
        raise NotImplementedError("incoherent")
    return source
