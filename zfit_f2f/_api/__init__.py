"""The public functions that need no zfit."""
