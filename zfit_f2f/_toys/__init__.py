"""Pseudo-experiments: seeding, running them anywhere, and keeping what they found."""
