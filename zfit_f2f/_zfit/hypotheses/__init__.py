"""Tests of hypotheses on a zfit loss: the discovery of a resonance, and upper limits by the CLs method.

The public functions are in `discovery.py` and `width_limit.py`. Both read a fit's result through
`from_fit.py`, and run their toys through `calculators.py`.
"""
