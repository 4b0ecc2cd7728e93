"""Doubts about a result. Each is a small function that yields sentences."""
