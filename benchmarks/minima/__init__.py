"""Whether a fit finds the best minimum of its likelihood, and every solution."""
