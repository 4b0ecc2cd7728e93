"""What is built on our PDFs and losses: a fit as zfit's objects, `fit_loss`, and tests with hepstats."""

from .. import _pdf_parts  # noqa: F401  (first, so that TensorFlow starts quietly)
