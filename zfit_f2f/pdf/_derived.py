"""Parameters that our PDFs compute from others."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import tensorflow as tf
from zfit.interface import ZfitParameter, ZfitPDF

from .._pdf_parts.arguments import unique_name, value_of
from .._pdf_parts.private_names import StoredByName

FORMULAS: dict[str, Callable[..., tf.Tensor]] = {
    "polar_sym": lambda strength, phase: strength * tf.cos(phase),
    "polar_asym": lambda strength, phase: -strength * tf.sin(phase),
    "product": lambda one, other: one * other,
}


class Derived(StoredByName):
    """A composed parameter with a name of its own.

    If it is the yield of a PDF, its `owner`, it is stored as that PDF and made anew with it.
    """

    def __init__(
        self,
        stem: str,
        function: Callable[[], tf.Tensor],
        inputs: Iterable[ZfitParameter],
        owner: ZfitPDF | None = None,
    ) -> None:
        self.owner = owner
        super().__init__(
            unique_name(stem), lambda params: function(), params=list(inputs), unpack_params=False
        )


class Formula(Derived):
    """One of `FORMULAS`, which is stored by its key."""

    def __init__(self, key: str, inputs: Sequence[ZfitParameter]) -> None:
        self.key, self.inputs = key, tuple(inputs)
        super().__init__(key, lambda: FORMULAS[key](*map(value_of, inputs)), inputs)
