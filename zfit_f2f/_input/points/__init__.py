"""Measured points: as users give them, from HEPData's files, and as a fit sees them."""
