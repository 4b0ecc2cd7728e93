"""The p-values and the limits of a search."""
