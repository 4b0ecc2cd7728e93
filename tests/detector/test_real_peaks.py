"""CMS's dimuon peaks, against independent fits in 100 or 120 bins, and against the PDG."""

import numpy as np
import pytest

import zfit_f2f as f2f

pytestmark = pytest.mark.usefixtures("public_data")
MUONS = f2f.FinalStateRadiation("mu", "GeV")
PLAIN_PEAK = {"interference": False, "resolution": f2f.FittedResolution()}


def z_peak():
    return np.histogram(f2f.datasets.cms_z_mumu(), 120, (60, 120))


def upsilon():
    return np.histogram(f2f.datasets.cms_upsilon_mumu(), 100, (9.0, 9.7))


def test_the_z_with_radiation():
    result = f2f.fit(z_peak(), 1, radiation=MUONS, **PLAIN_PEAK)
    assert result.m == pytest.approx((91.023, 0.029), abs=2e-3)
    assert result.gamma == pytest.approx((2.67, 0.14), abs=0.015)
    assert result.parameters["sigma"] == pytest.approx((1.05, 0.09), abs=0.01)
    assert result.n_asym == (0, 0)


def test_the_z_agrees_with_the_pdg_given_a_scale_error():
    events = f2f.datasets.cms_z_mumu()
    (z,) = f2f.fit_spectrum(events, (60, 120), radiation=MUONS, scale_error=0.001, **PLAIN_PEAK).resonances
    assert abs(z.m.value - 91.153) < 2 * z.m.error < 0.2
    assert abs(z.gamma.value - 2.4955) < 2 * z.gamma.error < 0.5
    assert z.breakdown("m")["scale"] == pytest.approx(0.091, rel=0.01)


@pytest.mark.filterwarnings("ignore:.*(more freedom|lopsided)")
def test_the_upsilon_with_its_width_fixed():
    options = {"radiation": MUONS, **PLAIN_PEAK}
    result = f2f.fit(upsilon(), 1, gamma=f2f.Fixed(54e-6), **options)
    assert result.m == pytest.approx((9.4512, 0.0017), abs=2e-4)
    assert result.parameters["sigma"] == pytest.approx((0.0835, 0.0019), abs=3e-4)
    known = [(None, f2f.Fixed(54e-6))]
    (found,) = f2f.fit_spectrum(upsilon(), resonances=known, scale_error=0.001, **options).resonances
    assert abs(found.m.value - 9.4604) < 2 * found.m.error < 0.021


def test_a_crystal_ball_converges_on_the_upsilon_from_no_start():
    resolution = f2f.FittedResolution(tails=True)
    result = f2f.fit(upsilon(), 1, gamma=f2f.Fixed(54e-6), interference=False, resolution=resolution)
    assert result.valid
    assert result.gof > 0.1


def test_radiation_that_is_fitted_as_interference_is_named():
    with pytest.warns(f2f.F2FWarning, match="interference=False.*FinalStateRadiation.*tails=True"):
        result = f2f.fit(z_peak(), 1, resolution=f2f.FittedResolution())
    assert result.gamma == pytest.approx((3.33, 0.13), abs=0.01)


@pytest.mark.filterwarnings("ignore:.*(goodness of fit|another structure|more freedom)")
def test_a_plain_peak_that_is_lopsided_says_so():
    with pytest.warns(f2f.F2FWarning, match="lopsided.*radiation"):
        result = f2f.fit(z_peak(), 1, **PLAIN_PEAK)
    assert result.m == pytest.approx((90.744, 0.029), abs=2e-3)


@pytest.mark.filterwarnings("ignore:The data allow")
def test_a_tail_does_not_pass_for_a_second_peak_in_silence():
    with pytest.warns(f2f.F2FWarning, match="lies in the tail|overlap|lopsided"):
        f2f.fit_spectrum(f2f.datasets.cms_z_mumu(), (60, 120), resolution=1.0, interference=False)


def test_the_upsilon_s_width_cannot_be_told_from_the_resolution():
    with pytest.warns(f2f.F2FWarning, match=r"cannot tell the width.*resolution.*Fixed\(value\)"):
        f2f.fit(upsilon(), 1, **PLAIN_PEAK)
