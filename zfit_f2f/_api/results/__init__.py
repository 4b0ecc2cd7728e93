"""Frozen values with their tables and dictionaries. What needs computing is passed in."""
