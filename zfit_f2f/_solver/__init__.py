"""The one way to minimise: steps, convergence and errors, for any `Objective`."""
