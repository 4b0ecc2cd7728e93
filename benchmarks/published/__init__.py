"""Fits to published measurements, which all need the public data."""
