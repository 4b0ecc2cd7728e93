"""The search over a grid of masses and widths, and its global p0."""
