"""Public tables, against the experiments' values and against chi-square fits made outside this package."""

import warnings

import numpy as np
import pytest

import lazy_zfit as zfit
import zfit_f2f as f2f
from zfit_f2f import datasets

pytestmark = pytest.mark.usefixtures("public_data")
GEV, MEV = f2f.InitialStateRadiation("GeV"), f2f.InitialStateRadiation("MeV")
SCANS = {
    "R_b": lambda: (datasets.babar_rb(), (10.8, 11.2), None),
    "three pions": lambda: (datasets.babar_three_pions(), (0.7, 1.1), None),
    "two pions": lambda: (datasets.babar_pipi(), (0.6, 0.95), None),
    "BESIII": lambda: (datasets.besiii_psi2s_pipi(), None, None),
    "SND": lambda: (
        [f2f.Channel(datasets.snd_phi(each)) for each in ("K+K-", "KSKL 1", "KSKL 2", "3pi")],
        None,
        None,
    ),
    "Born": lambda: (datasets.cmd3_kskl(), None, None),
    "visible": lambda: (datasets.cmd3_kskl(visible=True), None, MEV),
}


def fitted(name, **options):
    data, window, radiation = SCANS[name]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        result = f2f.fit_spectrum(data, window, radiation=radiation, **options)
    numbers = np.reshape([[r.m, r.gamma] for r in result.resonances], (-1, 2)).T
    return result, numbers * (1 if numbers[0, 0] > 100 else 1e3)


@pytest.mark.parametrize(
    ("name", "degree", "values", "errors"),
    [
        ("R_b", 0, "10876.0 42.4 10996.2 37.6", [2.2, 4.3, 1.8, 3.9]),
        ("three pions", 4, "782.24 8.67 1019.07 4.24", [0.03, 0.06, 0.02, 0.04]),
        ("two pions", 2, "757.4 140.8 782.08 7.94", [0.7, 1.4, 0.18, 0.35]),
        ("BESIII", 0, "4233.1 18 4393 153 4668 166", [3.4, 9, 5, 9, 21, 24]),
        ("SND", 0, "1019.22 4.16", [0.05, 0.1]),
        ("Born", 1, "1019.256 4.185", [0.007, 0.013]),
        ("visible", 1, "1019.265 4.172", [0.008, 0.015]),
    ],
)
def test_a_given_model_gives_the_reference_values(name, degree, values, errors):
    result, (ours, our_errors) = fitted(name, resonances=len(errors) // 2, background=degree)
    rounding = [0.5 * 10.0 ** -len(each.partition(".")[2]) for each in values.split()]
    assert result.valid
    assert (np.abs(ours - np.array(values.split(), float)) < 0.1 * np.array(errors) + rounding).all()
    assert our_errors == pytest.approx(errors, rel=0.15)


@pytest.mark.parametrize(
    ("name", "published", "tolerance"),
    [
        ("R_b", [10876, 43, 10996, 37], 8),
        ("three pions", [782.66, 8.68, 1019.46, 4.249], 0.5),
        ("two pions", [760, 143, 781.91, 8.13], [5, 5, 0.4, 0.5]),
        ("SND", [1019.42, 4.21], 0.3),
        ("visible", [1019.457, 4.24], 0.2),
    ],
)
def test_the_resonances_are_found_from_nothing(name, published, tolerance):
    # BaBar's point at 10.9095 stands out, and moves the first width by more than its error.
    result, (ours, _) = fitted(name, exclude=(10.909, 10.91) if name == "R_b" else ())
    assert ours.size == len(published)
    assert (np.abs(ours - published) < tolerance).all()
    others = [each for each in result.warnings if "alternatives" not in each]
    assert [each[:24] for each in others] == ["In channel 3: The errors"] * (name == "SND")


def test_a_point_that_stands_out_of_r_b_is_named():
    assert any("Stray points are in the fit, at 10.9095" in each for each in fitted("R_b")[0].warnings)


def test_a_count_that_is_not_settled_is_doubted():
    assert fitted("BESIII")[0].warnings


def test_the_phi_s_breit_wigner_mass_is_cmd3_s():
    def wave(e, kaon):
        return (e**2 / 4 - kaon**2) ** 1.5 / e**2

    def running(e):
        return 0.17 + sum(
            share * wave(e, k) / wave(1019.46, k) for share, k in ((0.491, 493.677), (0.339, 497.611))
        )

    phi = fitted("Born")[0].resonances[0].breit_wigner(running)
    assert (phi.m.value, phi.gamma.value) == pytest.approx((1019.457, 4.240), abs=0.025)


@pytest.mark.tensorflow
def test_the_j_psi_under_ten_times_its_width_of_spread():
    spread, width = (
        zfit.Parameter("spread", 2e-3, 1e-4, 5e-3),
        zfit.Parameter("width", 9.26e-5, floating=False),
    )
    result = f2f.fit_spectrum(
        datasets.bes_jpsi(), resolution=spread, resonances=[(None, width)], background=0, radiation=GEV
    )
    assert (1e3 * result.resonances[0].m.value, 1e3 * float(spread)) == pytest.approx(
        (3096.40, 1.00), abs=0.007
    )
    assert result.to_dict()["chi2"] == pytest.approx(6.4, abs=0.3)


def test_fit_cross_section_points_to_the_second_upsilon():
    with pytest.warns(f2f.F2FWarning, match="degree|another structure") as caught:
        f2f.fit_cross_section(**datasets.babar_rb().between(10.8, 11.2)._asdict())
    assert any("another structure near 10.87" in str(each.message) for each in caught)
