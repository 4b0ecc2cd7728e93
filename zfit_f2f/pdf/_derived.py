"""Parameters that our PDFs compute from others, such as a yield that is the integral of a signal.

They are zfit's composed parameters, with two problems solved. A zfit loss refuses two parameters of one name,
so each gets a name of its own. And zfit would save a composed parameter as pickled code, so each keeps what
`_storage.py` needs to make it anew: the PDF whose yield it is, or the key of its formula.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import tensorflow as tf
from zfit.interface import ZfitParameter, ZfitPDF

from .._pdf_parts.arguments import unique_name, value_of
from .._pdf_parts.private_names import StoredByName

# Stored models hold these keys, so a key must keep its name and its meaning.
FORMULAS: dict[str, Callable[..., tf.Tensor]] = {
    # A signal's n_sym and n_asym, from its strength and phase
    "polar_sym": lambda strength, phase: strength * tf.cos(phase),
    "polar_asym": lambda strength, phase: -strength * tf.sin(phase),
    "product": lambda first, second: first * second,
}


class Derived(StoredByName):
    """A composed parameter whose value is ``function()``.

    Parameters
    ----------
    stem
        The start of its name. A number follows, which makes the name unique.
    function
        It takes no arguments, and reads the present values of the `inputs` by itself.
    inputs
        All parameters that the value depends on. zfit finds what floats in a fit through them.
    owner
        The PDF whose yield this is, if any. The parameter is then stored as that PDF, and made anew with it.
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
    """The parameter ``FORMULAS[key](*inputs)``, which is stored as its key and its inputs."""

    def __init__(self, key: str, inputs: Sequence[ZfitParameter]) -> None:
        self.key = key
        self.inputs = tuple(inputs)
        super().__init__(key, lambda: FORMULAS[key](*map(value_of, inputs)), inputs)
