"""Blinded sidebands and other normalisation ranges work or are refused; they are never silently wrong."""

import iminuit
import numpy as np
import pytest
import zfit

import reference
import zfit_f2f as f2f

pytestmark = [pytest.mark.tensorflow, pytest.mark.filterwarnings("ignore:__add__ .* is deprecated")]

WINDOW = reference.PAPER_WINDOW
OBS = zfit.Space("x", *WINDOW)
SHAPE = (125, 10, 900, -1500, 2)


def density(x, m=125):
    return 100 + reference.signal(x, m, *SHAPE[1:])


def area(ranges, m=125):
    return sum(
        100 * (high - low) + reference.signal_integral(low, high, m, *SHAPE[1:]) for low, high in ranges
    )


def model(m=125):
    return f2f.F2FTotalPDF(
        f2f.FourierEffectiveSignal(m, *SHAPE[1:4], OBS, resolution=2),
        f2f.SmoothBackground(OBS, 0, extended=15000),
    )


def space_of(ranges):
    first, *others = (zfit.Space("x", *each) for each in ranges)
    return sum(others, first)


@pytest.mark.parametrize("ranges", [[(80, 160)], [(50, 120), (130, 200)]])
def test_a_density_is_normalised_on_any_range(ranges):
    x = np.array([90.0, 140.0])
    np.testing.assert_allclose(model().pdf(x, norm=space_of(ranges)), density(x) / area(ranges), rtol=1e-8)
    assert float(model().ext_integrate(space_of(ranges))[0]) == pytest.approx(area(ranges), rel=1e-8)


@pytest.mark.filterwarnings("ignore:The fit_range argument")
def test_a_fit_range_within_the_window():
    m, x = zfit.Parameter("m", 124.0, 110, 140), reference.draw(density, (80, 160), np.random.default_rng(0))
    narrow = zfit.Space("x", 80, 160)
    zfit.minimize.Minuit().minimize(
        zfit.loss.UnbinnedNLL(model(m), zfit.Data(x, obs=narrow), fit_range=[narrow])
    )
    minuit = iminuit.Minuit(
        lambda mass: -2 * np.log(density(x, mass) / area([(80, 160)], mass)).sum(), 124.0
    ).migrad()
    assert float(m) == pytest.approx(minuit.values[0], abs=0.05 * minuit.errors[0])


def test_a_gap_is_never_fitted_as_a_dip():
    sidebands = space_of([(50, 120), (130, 200)])
    x = np.random.default_rng(0).uniform(*WINDOW, 3000)
    data = zfit.Data(x[np.abs(x - 125) > 5], obs=zfit.Space("x", 50, 120))
    with pytest.raises(ValueError, match="obs must be one range"):
        f2f.SmoothBackground(sidebands, 1)
    with pytest.raises(ValueError, match="normalised on its own space"):
        f2f.fit(x, zfit.pdf.Exponential(-0.01, OBS, norm=zfit.Space("x", 50, 120)))
    with pytest.raises(ValueError, match="would be fitted as a dip"):
        f2f.fit(data, f2f.SmoothBackground(OBS, 1))
    signal = f2f.FourierEffectiveSignal(125, 10, zfit.Parameter("n_sym", 0.0), 0, OBS)
    loss = zfit.loss.ExtendedUnbinnedNLL(f2f.F2FTotalPDF(signal, f2f.SmoothBackground(OBS, 0)), data)
    with pytest.raises(ValueError, match="would be fitted as a dip"):
        f2f.discovery(loss, signal)
    with pytest.raises(ValueError, match="would be fitted as a dip"):
        f2f.loss.CompressedNLL(loss.model, data)


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
@pytest.mark.parametrize("binned", [False, True])
def test_a_blinded_stretch_that_nothing_declares_is_a_warning(binned):
    x = reference.draw(density, WINDOW, np.random.default_rng(0))
    x = x[np.abs(x - 125) > 2]
    result = f2f.fit(
        np.histogram(x, 150, WINDOW) if binned else x, f2f.SmoothBackground(OBS, 0), resolution=2
    )
    assert any(
        "no events between 123" in each or "no events between 122.9" in each for each in result.warnings
    )
