"""Import zfit before TensorFlow, since only then can zfit silence TensorFlow's start-up log."""

import os

# Unset, zfit silences TensorFlow too, but warns that it does. A user's own setting wins.
os.environ.setdefault("ZFIT_DISABLE_TF_WARNINGS", "1")

import zfit  # noqa: F401
