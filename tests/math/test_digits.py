"""Numbers are written with the digits that tell them apart."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from zfit_f2f._math.digits import distinct_format, format_apart, format_position
from zfit_f2f._math.window import Window


@pytest.mark.parametrize(
    ("low", "high", "text"),
    [
        (60, 120, "(60, 120)"),
        (0.1 + 0.2, 1 / 3, "(0.3, 0.333333)"),
        (7.2e9 - 4000, 7.2e9 + 4000, "(7.199996e+09, 7.200004e+09)"),
        (3096.8991, 3096.9012, "(3096.8991, 3096.9012)"),
        (1.0000049, 1.0000051, "(1.0000049, 1.0000051)"),  # six digits would differ, by fifty times too much
        (2, 2, "(2, 2)"),
        (math.nan, math.inf, "(nan, inf)"),
    ],
)
def test_a_window_shows_its_length(low, high, text):
    assert f"{Window(low, high)}" == text


@given(st.lists(st.floats(-1e300, 1e300), max_size=6, unique=True))
def test_the_written_numbers_keep_their_gaps(values):
    values = sorted(values)
    written = [float(text) for text in format_apart(*values)]
    np.testing.assert_allclose(np.diff(written), np.diff(values), rtol=0.021)


def test_a_logarithmic_grid_needs_no_more_digits():
    assert distinct_format(np.geomspace(1e-6, 1e3, 50)) == ".6g"


def test_a_position_is_located_within_its_distance():
    assert format_position(7_200_000_123.4, 500) == "7.20000012e+09"
    assert format_position(91.187654, 2.5, least_digits=5) == "91.188"
    assert format_position(91.187654, math.nan) == format_position(91.187654, 0) == "91.1877"
