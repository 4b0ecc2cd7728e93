"""Stands in for TensorFlow under ``-m "not tensorflow"``, to fail any test that would load it."""

import pytest

pytest.fail(
    "This test loads TensorFlow, so mark it with @pytest.mark.tensorflow. If its module does so while it is "
    "imported, set pytestmark = pytest.mark.tensorflow there, or use `import lazy_zfit as zfit`."
)
