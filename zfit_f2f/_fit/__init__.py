"""The solver, and all that drives it."""
