import contextlib

import numpy as np
import pytest

import reference
import zfit_f2f as f2f

X = np.linspace(3.0, 3.2, 41)
SHAPE = (3.097, 0.012, 0.2, -0.35)


def curve(x, sigma=0.0, curvature=0.0):
    return 40 - 60 * (x - 3.1) + curvature * (x - 3.1) ** 2 + reference.signal(x, *SHAPE, sigma)


def assert_same(result, expected):
    assert result.valid
    for estimate, value, error in zip(
        list(result.parameters.values())[:4], expected.values, expected.errors, strict=False
    ):
        assert estimate.value == pytest.approx(value, abs=0.01 * error)
        assert estimate.error == pytest.approx(error, rel=0.01)
    assert result.to_dict()["chi2"] == pytest.approx(2 * expected.fval, abs=1e-3)


@pytest.mark.parametrize(
    ("widths", "sigma", "correlated"), [(None, 0, False), (0.005, 0, True), (0.005, 0.004, False)]
)
def test_it_matches_an_independent_chi_square_fit(widths, sigma, correlated):
    rng = np.random.default_rng(1)
    covariance = 0.25 * np.eye(X.size) + correlated * 0.2 * np.exp(-np.abs(X - X[:, None]) / 0.02)
    y, order = rng.multivariate_normal(curve(X, sigma), covariance), rng.permutation(X.size)
    error = covariance[np.ix_(order, order)] if correlated else np.full(X.size, 0.5)
    result = f2f.fit_cross_section(X[order], y[order], error, widths=widths, degree=1, resolution=sigma)
    assert_same(result, reference.points_fit(X, y, covariance, 1, SHAPE, widths or 0.0, sigma)[0])
    assert result.to_dict()["dof"] == 35


def test_a_resonance_far_narrower_than_its_bins_is_averaged_exactly():
    shape = (3.0971, 0.0004, 0.3, -0.3)
    y = 40 + np.array([reference.signal_integral(x - 0.0025, x + 0.0025, *shape) for x in X]) / 0.005
    result = f2f.fit_cross_section(X, y, 0.002, widths=np.full(X.size, 0.005), degree=0)
    assert [result.m.value, result.gamma.value] == pytest.approx(shape[:2], abs=2e-6)


@pytest.mark.tensorflow
def test_points_may_be_negative_and_the_zfit_loss_is_the_same_chi_square():
    result = f2f.fit_cross_section(X, curve(X) - 40, 0.5, degree=1)
    assert [estimate.value for estimate in result.parameters.values()][:4] == pytest.approx(SHAPE, rel=1e-4)
    with result.signal.params["m"].set_value(result.m.value + 0.01 * result.m.error):
        assert 0.5e-4 < float(result.loss.value()) < 1e-2


@pytest.mark.parametrize(("curvature", "degree"), [(0, 2), (500, 3)])
def test_it_chooses_one_degree_more_than_the_background_shows(curvature, degree):
    result = f2f.fit_cross_section(X, curve(X, curvature=curvature), 0.5)
    assert result.settings == {"degree": degree}
    assert f"polynomial of degree {degree}" in str(result)


def test_a_curvature_too_small_to_detect_biases_nothing():
    y, covariance = curve(X, curvature=40), 0.25 * np.eye(X.size)
    straight, _ = reference.points_fit(X, y, covariance, 1, SHAPE)
    assert 2 * straight.fval < 2  # so Akaike's criterion stops at a line
    assert np.abs((np.array(straight.values[:2]) - SHAPE[:2]) / straight.errors[:2]).max() > 0.3
    result = f2f.fit_cross_section(X, y, 0.5)
    assert_same(result, reference.points_fit(X, y, covariance, 2, SHAPE)[0])
    assert [result.m.value, result.gamma.value] == pytest.approx(SHAPE[:2], abs=1e-6)


def test_too_few_points_for_a_degree_more_is_a_doubt():
    x = np.linspace(3.08, 3.12, 7)
    with pytest.warns(f2f.F2FWarning) as issued:
        result = f2f.fit_cross_section(x, 40 + reference.signal(x, *SHAPE), 0.1)
    assert result.settings == {"degree": 0}
    assert any("The errors leave out that choice" in str(each.message) for each in issued)


@pytest.mark.parametrize(
    ("degree", "averaged", "mass", "width"),
    [
        (3, False, (782.05, 0.20), (8.30, 0.43)),
        (3, True, (782.04, 0.20), (8.07, 0.43)),
        (2, False, (781.88, 0.22), (10.16, 0.38)),
    ],
)
def test_babar_s_omega(public_data, degree, averaged, mass, width):
    x, y, error, widths = f2f.datasets.babar_pipi().between(0.74, 0.82)
    x, widths = 1e3 * x, 1e3 * widths * averaged
    # A parabola is too little for the rho.
    with pytest.warns(f2f.F2FWarning, match="another structure") if degree == 2 else contextlib.nullcontext():
        result = f2f.fit_cross_section(x, y, error, widths=widths, degree=degree)
    assert (result.m.value, result.gamma.value) == pytest.approx((mass[0], width[0]), abs=0.006)
    expected, linearised = reference.points_fit(x, y, np.diag(error**2), degree, [782, 8, 0, -5000], widths)
    assert_same(result, expected)
    # The quoted errors leave the model's second derivatives out, which shows where the fit is poor.
    assert linearised[:2] == pytest.approx((mass[1], width[1]), abs=0.006)


def test_babar_s_published_width_with_no_degree_given(public_data):
    result = f2f.fit_cross_section(**f2f.datasets.babar_pipi().between(0.74, 0.82)._asdict())
    assert abs(1e3 * result.gamma.value - 8.13) < 0.45
    assert abs(1e3 * result.m.value - 781.91) < 0.24


def test_kloe_s_phi(public_data):
    x, y, error, _ = f2f.datasets.kloe_omega_pi()
    result = f2f.fit_cross_section(x, y, error, degree=1)
    assert (result.m.value, result.gamma.value) == pytest.approx((1019.40, 5.02), abs=0.006)
    expected, linearised = reference.points_fit(x, y, np.diag(error**2), 1, [1019, 4, -5, 5])
    assert_same(result, expected)
    assert linearised[:2] == pytest.approx((0.19, 0.52), abs=0.006)


def test_kloe_s_phi_with_no_degree_given(public_data):
    x, y, error, _ = f2f.datasets.kloe_omega_pi()
    fits = [reference.points_fit(x, y, np.diag(error**2), degree, [1019, 4, -5, 5])[0] for degree in range(4)]
    degree = 1 + int(np.argmin([2 * each.fval + 2 * each.npar for each in fits]))
    result = f2f.fit_cross_section(x, y, error)
    assert result.settings == {"degree": degree}
    assert_same(result, fits[degree])
    assert abs(result.m.value - 1019.461) < result.m.error  # the Particle Data Group's
    assert abs(result.gamma.value - 4.249) < 2 * result.gamma.error


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.ones(5)}, "y has 5 entries, but x has 41"),
        ({"y": np.full(41, np.nan)}, "y holds 41 values that are not finite"),
        ({"error": np.arange(41.0)}, "error must be positive, but is 0 at index 0"),
        ({"error": np.ones((41, 41))}, "not positive definite"),
        ({"error": -np.eye(41)}, "not positive definite"),
        ({"error": np.eye(41) + np.eye(41, k=1) / 2}, "not symmetric"),
        ({"error": np.eye(40)}, "41 by 41"),
        ({"widths": -1.0}, "widths must be non-negative"),
        ({"x": np.ones(41)}, "x must span a range"),
        ({"x": X[:4], "y": X[:4]}, "4 points in the window, fewer than the 5 parameters"),
        ({"resolution": -1}, "resolution must be non-negative"),
        ({"degree": -1}, "degree must be between"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        f2f.fit_cross_section(**{"x": X, "y": curve(X), "error": 0.5} | change)


@pytest.mark.filterwarnings("ignore:The (points ask|goodness|structure at)")
def test_errors_grow_where_other_degrees_disagree_and_nowhere_else():
    rng, ratios = np.random.default_rng(1), []
    for _ in range(25):
        y = rng.normal(40 * np.exp(-15 * (X - 3.1)) + reference.signal(X, 3.1, 0.035, 1.0, -1.5), 0.3)
        chosen = f2f.fit_cross_section(X, y, 0.3)
        alone = f2f.fit_cross_section(X, y, 0.3, degree=chosen.settings["degree"])
        assert chosen.gamma.value == alone.gamma.value
        ratios.append(chosen.gamma.error / alone.gamma.error)
    assert min(ratios) == pytest.approx(1, abs=0.005)
    assert 1.1 < max(ratios) < 2
