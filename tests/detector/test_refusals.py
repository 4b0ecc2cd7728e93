import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reference
import zfit_f2f as f2f

EDGES, TRUE_EDGES = np.linspace(80, 120, 41), np.linspace(70, 130, 121)
MATRIX = reference.chances((TRUE_EDGES[1:] + TRUE_EDGES[:-1]) / 2, EDGES, reference.gaussian_cdf(1))
COUNTS = 1000 + reference.bin_integrals(lambda x: reference.signal(x, 100, 3, 5000, 0, 1), EDGES)
SQUARE = np.tril(np.ones((40, 40))) / np.arange(1, 41)[:, None]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((MATRIX.T, TRUE_EDGES, EDGES), "transposed"),
        ((SQUARE, EDGES, EDGES), "transposed"),
        ((-MATRIX, TRUE_EDGES, EDGES), "negative"),
        ((0 * MATRIX, TRUE_EDGES, EDGES), "all zero"),
        ((2 * MATRIX, TRUE_EDGES, EDGES), "more than 1"),
        ((MATRIX * np.nan, TRUE_EDGES, EDGES), "not finite"),
        ((MATRIX, TRUE_EDGES[::-1], EDGES), "true_edges must increase"),
        ((MATRIX, TRUE_EDGES, EDGES[1:]), "ask for"),
        ((MATRIX[0], TRUE_EDGES, EDGES), "two-dimensional"),
    ],
)
def test_a_matrix_that_cannot_be_a_response(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        f2f.Response(*arguments)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        (
            {"resolution": f2f.Response(MATRIX[::2] + MATRIX[1::2], TRUE_EDGES, EDGES[::2])},
            ValueError,
            "edges .* do not match",
        ),
        ({"resolution": f2f.Response(MATRIX, TRUE_EDGES, EDGES + 0.3)}, ValueError, "bins of resolution"),
        ({"factor": -1}, ValueError, "factor must be positive"),
        ({"factor": [2, np.inf]}, ValueError, "factor must be finite"),
        ({"factor": lambda x: 100 - x}, ValueError, "factor must be finite and non-negative"),
        ({"factor": lambda x: np.sqrt(x - 90)}, ValueError, "but is nan at x = 80"),
        ({"factor": lambda x: 0 * x}, ValueError, "factor is zero"),
        ({"factor": lambda x: x[:3]}, ValueError, "a real number for each x"),
        ({"factor": (EDGES, COUNTS)}, ValueError, "give their centres"),
        ({"factor": (EDGES / 1000, EDGES)}, ValueError, "does not cover the window"),
        ({"factor": (EDGES, -EDGES)}, ValueError, "non-negative"),
        ({"factor": "lumi"}, TypeError, "factor must be a number"),
        ({"factor": f2f.PhaseSpace(70, 70)}, ValueError, "wholly below the threshold"),
        ({"scale_error": 1}, ValueError, "It is relative"),
        ({"scale_error": "1%"}, TypeError, "scale_error must be a number"),
        ({"interference": "no"}, TypeError, "True or False"),
        ({"radiation": f2f.FinalStateRadiation("mu", "MeV")}, ValueError, "Is that its unit"),
        ({"radiation": f2f.InitialStateRadiation("GeV")}, ValueError, "take FinalStateRadiation"),
        ({"gamma": f2f.Fixed(-1)}, ValueError, "gamma must be non-negative"),
        ({"gamma": f2f.Fixed(0)}, ValueError, "both zero"),
        ({"resolution": f2f.FittedResolution(1000)}, ValueError, "same unit"),
    ],
)
def test_an_option_that_cannot_be_right(options, error, cause):
    with pytest.raises(error, match=cause):
        f2f.fit((COUNTS, EDGES), 0, **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: f2f.Fixed("3"),
        lambda: f2f.Fixed(np.nan),
        lambda: f2f.FittedResolution(0),
        lambda: f2f.FittedResolution(tails=1),
        lambda: f2f.FinalStateRadiation("tau", "GeV"),
        lambda: f2f.PhaseSpace(-1, 1),
        lambda: f2f.PhaseSpace(1, 1, 0.5),
        lambda: f2f.fit(f2f.Points(EDGES, EDGES, 1), 0, resolution=f2f.Response(MATRIX, TRUE_EDGES, EDGES)),
    ],
)
def test_a_value_that_cannot_be_right(make):
    with pytest.raises((TypeError, ValueError), match=r"must|takes a number|as_counts"):
        make()


@pytest.mark.filterwarnings(
    "ignore:.*(goodness|structure|freedom|stiff|lopsided|bound|converge|determine|touches|zero, where)"
)
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"factor": f2f.PhaseSpace(41, 41)}, "events where factor is zero"),
        ({"resolution": f2f.Response(MATRIX[:, 4::8], TRUE_EDGES[::8], EDGES)}, "finer true bins"),
    ],
)
def test_a_detector_that_does_not_suit_the_data(options, cause):
    with pytest.warns(f2f.F2FWarning, match=cause):
        f2f.fit((COUNTS, EDGES), 1, interference=False, **options)


@given(st.floats(0, 5), st.floats(0, 5), st.integers(0, 3), st.floats(0.01, 30))
def test_phase_space_is_kallen_s(m1, m2, orbital, x):
    assert f2f.PhaseSpace(m1, m2, orbital)(x) == pytest.approx(
        reference.phase_space(x, m1, m2, orbital), rel=1e-6, abs=1e-6
    )


def test_no_part_loads_tensorflow():
    program = """
import sys, warnings, numpy as np, zfit_f2f as f2f
warnings.simplefilter("ignore")
x, edges = np.random.default_rng(0).normal(100, 3, 5000), np.linspace(90, 110, 21)
for resolution in f2f.FittedResolution(tails=True), f2f.Response(np.eye(20), edges, edges):
    f2f.fit_spectrum(np.histogram(x, edges), resolution=resolution, radiation=f2f.FinalStateRadiation("e",
    "GeV"),
        factor=[2, np.sqrt, f2f.PhaseSpace(1, 1)], scale_error=0.01, resonances=[(None, f2f.Fixed(1))],
        background=0)
sys.exit("tensorflow" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
