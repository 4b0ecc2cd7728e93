"""Stands in for zfit, which loads TensorFlow, and could hide the message while it does."""

import tensorflow  # noqa: F401
