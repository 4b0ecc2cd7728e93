import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

import zfit_f2f as f2f
from zfit_f2f._data.sorted_points import SortedPoints

X, Y, ERROR = np.array([3.0, 1.0, 2.0]), np.array([30.0, 10.0, 20.0]), np.array([0.3, 0.1, 0.2])


def test_points_keep_their_order_and_are_a_frozen_copy():
    x = X.copy()
    points = f2f.Points(x, Y, ERROR)
    x[0] = 7
    assert (points.x.tolist(), points.y.tolist(), points.widths.tolist()) == (
        [3, 1, 2],
        [30, 10, 20],
        [0, 0, 0],
    )
    assert points.covariance == pytest.approx(np.diag([0.09, 0.01, 0.04]))
    with pytest.raises(ValueError, match="read-only"):
        points.y[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        points.y = Y
    assert pickle.loads(pickle.dumps(points)).y.tolist() == Y.tolist()


@pytest.mark.parametrize(
    "error", [(ERROR / 2, 1.5 * ERROR), (-ERROR, ERROR), (0 * ERROR, 2 * ERROR), np.diag(ERROR**2)]
)
def test_asymmetric_errors_enter_as_their_mean(error):
    assert f2f.Points(X, Y, error).covariance == pytest.approx(np.diag(ERROR**2))


def test_two_points_tell_a_matrix_from_a_pair():
    rows = [4.0, 1.0], [1.0, 9.0]
    assert f2f.Points([1, 2], [1, 1], list(rows)).covariance.tolist() == [[4, 1], [1, 9]]
    assert f2f.Points([1, 2], [1, 1], rows).covariance.diagonal().tolist() == [6.25, 25]
    assert f2f.Points([1, 2], [1, 1], (2, 3)).covariance.diagonal().tolist() == [4, 9]


def test_between_keeps_ends_correlations_and_widths():
    covariance = np.diag(ERROR**2) + 1e-4 * np.outer(Y, Y)
    part = f2f.Points(0.1 * X, Y, covariance, widths=[1, 2, 3]).between(0.2, 0.3)
    assert (part.y.tolist(), part.widths.tolist()) == ([30, 20], [1, 3])
    assert part.covariance == pytest.approx(np.array([[0.18, 0.06], [0.06, 0.08]]))
    with pytest.raises(ValueError, match=r"No point lies between 200 and 300: x spans 0\.2"):
        part.between(200, 300)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((X, Y[:2], ERROR), "y has 2 entries, but x has 3"),
        ((X, Y, (ERROR, ERROR[:2])), r"error\[1\] has 2 entries"),
        ((X, Y, (ERROR, -ERROR)), "must hold the errors' sizes"),
        ((X, Y, np.array([ERROR, ERROR])), r"as a tuple \(down, up\)"),
        ((X, Y, ERROR * [1, 0, 1]), "must be positive, but is 0 at index 1"),
        ((X, Y, np.outer(ERROR, ERROR)), "not positive definite"),
        ((X, [1, np.nan, 2], ERROR), "y holds 1 values that are not finite"),
        ((np.arange(100_001.0), Y, ERROR), "100000 points, not 100001"),
    ],
)
def test_bad_points_are_named(arguments, text):
    with pytest.raises(ValueError, match=text):
        f2f.Points(*arguments)


def test_series_must_agree_in_their_index():
    table = pd.DataFrame({"x": X, "y": Y, "error": ERROR})
    by_x = table.sort_values("x")
    covariance = pd.DataFrame(np.diag(ERROR**2) + 1e-4)
    for arguments in [
        (by_x.x, table.y, ERROR),
        (by_x.x, by_x.y, (by_x.error, table.error)),
        (by_x.x, by_x.y, covariance),
        (table.x[[0, 2]], table.y[[1, 2]], 1),
    ]:
        with pytest.raises(ValueError, match="different indices"):
            f2f.Points(*arguments)
    assert f2f.Points(by_x.x, by_x.y, by_x.error).y.tolist() == [10, 20, 30]
    assert f2f.Points(table.x, table.set_index("x").y, 1).y.tolist() == [30, 10, 20]


EDGES = np.array([10.0, 11, 12, 13, 15, 17, 20, 23])
CENTRES, WIDTHS = (EDGES[1:] + EDGES[:-1]) / 2, np.diff(EDGES)
VALUES = np.linspace(50.5, 56.5, 7)


@pytest.mark.parametrize(
    ("changes", "doubt"),
    [
        ({"widths": EDGES[1:]}, "If widths holds edges"),
        ({"widths": 1000 * WIDTHS}, "another unit"),
        ({"widths": WIDTHS / 2}, "half widths"),
        ({"x": EDGES[:-1]}, "if x held their edges"),
        ({"error": (VALUES - 1, VALUES + 1)}, "ends of intervals"),
        ({"error": 0.7 * np.eye(7) + 0.3}, "matrix of correlations"),
        ({"widths": 0.1}, ""),
        ({"error": (1, 2)}, ""),
        ({"error": np.eye(7) + 0.3}, ""),
    ],
)
def test_an_argument_that_looks_like_something_else_is_doubted(changes, doubt):
    points = f2f.Points(**{"x": CENTRES, "y": VALUES, "error": 0.5, "widths": WIDTHS} | changes)
    assert [doubt in warning for warning in SortedPoints.of(points).warnings] == [True] * bool(doubt)


@pytest.mark.parametrize("changes", [{"x": EDGES}, {"widths": EDGES}])
def test_edges_are_refused_as_such(changes):
    with pytest.raises(ValueError, match="If those are edges"):
        f2f.Points(**{"x": CENTRES, "y": VALUES, "error": 0.5} | changes)
