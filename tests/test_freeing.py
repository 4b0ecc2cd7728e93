"""A call's copy of the events goes with its result. The garbage collector would come many fits later."""

import gc

import numpy as np
import pytest

import zfit_f2f as f2f
from zfit_f2f._data.forms import Events

pytestmark = pytest.mark.tensorflow

WINDOW = (50, 200)


def fit(masses):
    return f2f.fit(masses, f2f.SmoothBackground(WINDOW, 1), resolution=2)


def scan(masses):
    return f2f.scan(masses, f2f.SmoothBackground(WINDOW, 1), [100, 125], [4], resolution=2, progress=False)


def toys(masses):
    background = f2f.SmoothBackground(WINDOW, 1, coeffs=[-0.4], extended=masses.size)
    truth = f2f.ExplicitInterferencePDF(125, 4, np.pi, 500, background, resolution=2)
    return f2f.toy_study(truth, f2f.SmoothBackground(WINDOW, 1), 2, seed=1, resolution=2, progress=False)


CALLS = {
    "fit": fit,
    "interval": lambda masses: fit(masses).interval("gamma"),
    "stability": lambda masses: fit(masses).stability(),
    "fit_coefficients": lambda masses: f2f.fit_coefficients(
        masses, f2f.SmoothBackground(WINDOW, 1), resolution=2
    ),
    "fit_spectrum": lambda masses: f2f.fit_spectrum(masses, WINDOW, resolution=2).interval("m_0"),
    "limits": lambda masses: scan(masses).limits(),
    "toy_study": toys,
}


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


def copies():
    return sum(type(each) is Events for each in gc.get_objects())


@pytest.fixture(scope="module")
def masses():
    rng = np.random.default_rng(1)
    return np.append(rng.exponential(200, 20_000), rng.normal(125 + 2 * rng.standard_cauchy(1000), 2))


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
@pytest.mark.parametrize("call", CALLS)
def test_a_dropped_result_leaves_no_events(call, masses, no_collector):
    CALLS[call](masses)  # what a first call traces may keep its frames
    before = copies()
    CALLS[call](masses)
    assert copies() <= before


def test_a_result_that_is_kept_is_counted(masses, no_collector):
    before, result = copies(), fit(masses)
    assert result.valid
    assert copies() > before
