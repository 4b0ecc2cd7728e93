import numpy as np
import pytest
import zfit
from hypothesis import given, settings
from hypothesis import strategies as st

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

WINDOW = reference.PAPER_WINDOW
X = np.linspace(*WINDOW, 41)
POLES = st.tuples(st.floats(55, 195), st.floats(0.01, 40), st.just(0.0) | st.floats(0.1, 10))
AMPLITUDES = st.tuples(st.floats(-1, 1), st.floats(-1, 1))


def total(m, gamma, sigma, n_sym, n_asym, unit=1.0, envelope=False):
    window = unit * np.array(WINDOW)
    background = f2f.SmoothBackground(window, 1, coeffs=[-0.5], extended=1e4)
    signal = f2f.FourierEffectiveSignal(
        unit * m,
        unit * gamma,
        n_sym,
        n_asym,
        window,
        resolution=unit * sigma,
        envelope=background if envelope else None,
    )
    return f2f.F2FTotalPDF(signal, background)


@settings(max_examples=10)
@given(POLES, AMPLITUDES, st.booleans())
def test_the_density_integrates_to_its_yield(pole, amplitudes, envelope):
    model = total(*pole, *(15 * np.hypot(*pole[1:]) * np.array(amplitudes)), envelope=envelope)
    x, w = reference.nodes_around(*WINDOW, pole[0], np.hypot(*pole[1:]), n_even=60)
    assert w @ np.asarray(model.ext_pdf(x)) == pytest.approx(float(model.get_yield().value()), rel=1e-9)


@settings(max_examples=10)
@given(POLES, AMPLITUDES, st.booleans())
def test_the_signal_is_linear_in_its_yields(pole, amplitudes, envelope):
    mixed, sym, asym = (
        np.asarray(total(*pole, *each, envelope=envelope).signals[0].ext_pdf(X))
        for each in (amplitudes, (1, 0), (0, 1))
    )
    np.testing.assert_allclose(
        mixed, np.array(amplitudes) @ [sym, asym], atol=1e-12 * np.abs([sym, asym]).max()
    )


@settings(max_examples=10)
@given(POLES, AMPLITUDES, st.integers(-9, 9))
def test_the_unit_changes_nothing(pole, amplitudes, power):
    plain, scaled = (
        unit * np.asarray(total(*pole, *amplitudes, unit).ext_pdf(unit * X)) for unit in (1.0, 10.0**power)
    )
    np.testing.assert_allclose(scaled, plain, rtol=1e-8)


@settings(max_examples=2)
@given(st.integers(0, 2**32))
def test_the_order_of_events_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    x = reference.draw(lambda at: reference.explicit(at, r=0.05, b=7e4), WINDOW, rng)
    weights, space = rng.uniform(0.5, 2, x.size), zfit.Space("x", *WINDOW)
    first, *others = (
        f2f.fit(zfit.Data(x[order], obs=space, weights=weights[order]), f2f.SmoothBackground(WINDOW, 1))
        for order in (slice(None), rng.permutation(x.size), np.argsort(x))
    )
    for other in others:
        np.testing.assert_allclose([other.m, other.gamma], [first.m, first.gamma], rtol=1e-6)
