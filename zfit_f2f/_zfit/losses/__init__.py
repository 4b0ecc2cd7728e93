"""A caller's zfit loss, checked and taken apart, so that the solver can work on it."""
