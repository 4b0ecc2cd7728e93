"""Finite differences, against derivatives that are known in closed form."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from zfit_f2f._math.differences import differences, first_steps, second_derivatives

UNBOUNDED = SimpleNamespace(lower=np.array([-np.inf]), upper=np.array([np.inf]))


def poisson_gradient(unit):
    """The gradient of mu - 100 ln(mu), with mu = 100 (1 + x / unit). At x = 0 its slope is 100 / unit^2."""
    return lambda x: 100 / unit * (1 - 1 / (1 + x / unit))


@given(log_unit=st.floats(-3, 3), log_value=st.floats(-40, -7))
@example(log_unit=0, log_value=-15)
@example(log_unit=-14, log_value=-7)
def test_curvature_at_a_value_near_zero(log_unit, log_value):
    unit = 10.0**log_unit
    values = np.array([unit * 10.0**log_value])
    hessian, _ = second_derivatives(poisson_gradient(unit), values, first_steps(values), UNBOUNDED, [0])
    assert hessian[0, 0] == pytest.approx(100 / unit**2, rel=1e-4)


def test_a_parameter_with_no_effect_keeps_its_step():
    hessian, steps = second_derivatives(np.zeros_like, np.array([1e-12]), np.array([1e-17]), UNBOUNDED, [0])
    assert hessian[0, 0] == 0
    assert steps[0] == 1e-17


def test_a_step_that_the_value_has_outgrown_is_lengthened():
    (slope,) = differences(lambda x: np.sin(x[0]), np.array([0.5]), 1e-19, UNBOUNDED, [0])
    assert slope == pytest.approx(np.cos(0.5), rel=1e-4)


def test_a_step_from_a_far_steeper_place_adapts_at_once():
    hessian, steps = second_derivatives(poisson_gradient(1), np.ones(1), np.array([1e-76]), UNBOUNDED, [0])
    assert hessian[0, 0] == pytest.approx(25, rel=1e-5)
    assert steps[0] == pytest.approx(0.01 / 5, rel=1e-3)  # a hundredth of the error
