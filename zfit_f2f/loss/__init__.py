"""The zfit losses."""

from ._compressed import CompressedNLL

__all__ = ["CompressedNLL"]
