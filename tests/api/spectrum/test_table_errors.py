"""Tables whose errors are not what they seem: a normalisation, a shared systematic, a lone high point."""

import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reference
import zfit_f2f as f2f

X = np.linspace(2, 3, 81)
CURVE = 10 + 2 * (X - 2.5) + reference.signal(X, 2.45, 0.06, 1.4, 0.3)
Y = np.random.default_rng(4).normal(CURVE, 1.0)


def quietly(*arguments, function=f2f.fit_spectrum, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        return function(*arguments, **options)


def table(folder, shared, y=Y):
    rows = [
        {"value": value, "errors": [{"symerror": 1, "label": "stat"}, {"symerror": error, "label": "lumi"}]}
        for value, error in zip(y, shared, strict=True)
    ]
    columns = {
        "independent_variables": [{"values": [{"value": each} for each in X]}],
        "dependent_variables": [{"values": rows}],
    }
    (path := folder / "table.json").write_text(json.dumps(columns))
    return f2f.Points.from_hepdata(path, correlated="lumi")


@settings(max_examples=5)
@given(size=st.floats(0.01, 0.4), as_percentage=st.booleans())
def test_a_normalisation_widens_the_yields_errors_and_nothing_else(tmp_path_factory, size, as_percentage):
    shared = [f"{100 * size}%"] * X.size if as_percentage else size * Y
    points = table(tmp_path_factory.mktemp("table"), shared)
    assert points.covariance == pytest.approx(np.eye(X.size) + size**2 * np.outer(Y, Y))
    (plain,), (scaled,) = (
        quietly(each.between(2.05, 3), background=1).resonances for each in (f2f.Points(X, Y, 1.0), points)
    )
    assert [*scaled.m, *scaled.gamma] == pytest.approx([*plain.m, *plain.gamma], rel=1e-3)
    assert scaled.significance == pytest.approx(plain.significance, rel=1e-3)
    value, error = plain.n_sym[0]
    assert scaled.n_sym[0] == pytest.approx((value, np.hypot(error, size * value)), rel=2e-3)


def test_a_percentage_that_changes_along_the_table_gives_errors_that_cover(tmp_path):
    rng, sizes, covered = np.random.default_rng(0), np.linspace(0.25, 0.05, X.size), []
    for _ in range(80):
        y = rng.normal(4 * CURVE * (1 + sizes * rng.standard_normal()), 1.0)
        points = table(tmp_path, [f"{100 * each}%" for each in sizes], y)
        (found,) = quietly(points, resonances=1, background=2).resonances
        values, errors = np.array([found.m, found.n_sym[0]]).T
        covered.append(np.abs(values - [2.45, 5.6]) < errors)
    assert np.mean(covered, axis=0) == pytest.approx([0.68, 0.68], abs=0.12)


def test_an_offset_that_all_points_share_stays_in_the_covariance(tmp_path):
    ours, given_whole = (
        quietly(each, resonances=1, background=1)
        for each in (table(tmp_path, [3.0] * X.size), f2f.Points(X, Y, np.eye(X.size) + 9))
    )
    assert ours.covariance == pytest.approx(given_whole.covariance)


def test_a_caller_s_own_normalisation_is_warned_of():
    def doubts(covariance):
        fits = (
            quietly(f2f.Points(X, Y, covariance)),
            quietly(X, Y, covariance, function=f2f.fit_cross_section),
        )
        return [any("lie above the fitted curve" in each for each in fit.warnings) for fit in fits]

    assert doubts(np.eye(X.size) + 0.15**2 * np.outer(Y, Y)) == [True, True]
    assert doubts(np.eye(X.size) + 4) == [False, False]


def test_errors_far_above_the_scatter_hide_no_peak_and_are_still_reported_in_full():
    points = f2f.Points(X, CURVE + np.random.default_rng(1).normal(0, 1.5, X.size), 9.0)
    with pytest.warns(f2f.F2FWarning) as caught:
        (found,) = f2f.fit_spectrum(points, background=1).resonances
    assert any("times as large as the points' scatter" in str(each.message) for each in caught)
    (as_given,) = quietly(points, resonances=1, background=1).resonances
    assert [*found.m, *found.gamma] == pytest.approx([*as_given.m, *as_given.gamma], rel=0.1)


def test_a_high_point_that_its_neighbours_bear_out_is_a_peak():
    y, errors = np.full(X.size, 5.0), np.ones(X.size)
    y[39:42], errors[40] = [7.0, 14.0, 8.0], 1.5
    result = quietly(f2f.Points(X, y, errors))
    assert [each.m.value for each in result.resonances] == pytest.approx([X[40]], abs=0.01)
    y[[39, 41]] = 5.0
    result = quietly(f2f.Points(X, y, errors))
    assert not result.resonances
    assert "Stray points are in the fit, at 2.5" in result.warnings[0]


def test_a_background_far_below_zero_is_named():
    def doubts(level):
        y = level + reference.signal(X, 2.5, 0.5, 8.0, 0)
        result = quietly(f2f.Points(X[20:61], y[20:61], 0.01), resonances=1, background=0)
        return any("The background falls to" in each for each in result.warnings)

    assert doubts(-4.5)
    assert not doubts(-1.0)
