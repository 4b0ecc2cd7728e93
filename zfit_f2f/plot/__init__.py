"""Figures of results. Each function returns a matplotlib figure and changes no global state."""

from ._fit import fit

__all__ = ["fit"]
