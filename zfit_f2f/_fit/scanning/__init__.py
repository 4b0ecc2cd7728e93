"""Fits on a grid of masses and widths."""
