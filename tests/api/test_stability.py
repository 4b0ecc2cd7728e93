import numpy as np
import pytest

import lazy_zfit as zfit
import reference
import zfit_f2f as f2f

WINDOW = reference.PAPER_WINDOW


@pytest.mark.tensorflow
def test_each_window_is_an_independent_fit_of_the_events_in_it():
    events = reference.draw(lambda x: reference.explicit(x, b=2e4, r=0.05), WINDOW, np.random.default_rng(5))
    background = f2f.SmoothBackground(WINDOW, 1)
    result = f2f.fit(events, background)
    before = [float(param) for param in background.get_params()]
    stability = result.stability()
    assert [float(param) for param in background.get_params()] == before
    assert [each.label for each in stability.variations[3:]] == [f"background degree {n}" for n in (0, 2, 3)]
    for each in stability.variations[:3]:
        inside = events[(events >= each.window[0]) & (events <= each.window[1])]
        assert inside.size < 0.95 * events.size
        expected = reference.unbinned_fit(
            [(inside, 0)], each.window, [125, 10, 900, -2000, inside.size, -0.005]
        )
        assert each.gamma.value == pytest.approx(expected.values[1], abs=0.01 * expected.errors[1])
        assert each.gamma.error == pytest.approx(expected.errors[1], rel=0.01)

    flat = stability.variations[3]
    assert not flat.counts
    assert stability.gamma_shift < abs(flat.gamma.value - result.gamma.value)
    assert "Warning (background degree 0): The goodness of fit is poor" in str(stability)


def test_a_stiff_background_shows_as_a_shift_of_the_size_of_its_bias():
    x = np.linspace(3.0, 3.2, 41)
    y = 40 + 150 * (x - 3.1) ** 2 + reference.signal(x, 3.097, 0.02, 0.4, -0.3)
    result = f2f.fit_cross_section(x, y, 0.5, degree=1)
    assert abs(result.gamma.value - 0.02) > result.gamma.error
    assert result.stability().gamma_shift == pytest.approx(abs(result.gamma.value - 0.02), rel=0.01)


@pytest.mark.tensorflow
@pytest.mark.parametrize("fit", [f2f.fit, f2f.fit_coefficients])
def test_any_other_background_gains_a_remainder(fit):
    background = zfit.pdf.Exponential(-0.005, zfit.Space("x", *WINDOW))
    result = fit(reference.expected_histogram(), background)
    stability = result.stability()
    assert [each.label for each in stability.variations[3:]] == [f"remainder degree {n}" for n in range(3)]
    assert all(each.counts for each in stability.variations)
    assert stability.gamma_shift < 0.1 * result.gamma.error
    assert stability.variations[-1].gamma.error > result.gamma.error


def test_a_refit_that_cannot_be_made_is_kept_and_says_why():
    x = np.array([3.0, 3.07, 3.09, 3.1, 3.11, 3.13, 3.2])
    result = f2f.fit_cross_section(x, 40 + reference.signal(x, 3.097, 0.02, 0.4, -0.3), 0.1, degree=1)
    failed = result.stability().variations[-1]
    assert not failed.valid
    assert "fewer than the 8 parameters" in failed.warnings[0]
