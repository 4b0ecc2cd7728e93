"""Counting the resonances of a spectrum, on a background that is chosen too."""
