"""The zfit losses. `CompressedNLL` is the public one."""

from .. import _pdf_parts  # noqa: F401  (first, so that TensorFlow starts quietly)
from ._compressed import CompressedNLL

__all__ = ["CompressedNLL"]
