"""A test checks its data as `fit` does, and reads a loss as zfit would."""

import numpy as np
import pytest
import tensorflow as tf
import zfit
import zfit.z.numpy as znp
from scipy import optimize

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

WINDOW = (100, 150)
OBS = zfit.Space("mass", *WINDOW)
BINS = OBS.with_binning(50)
EDGES = np.linspace(*WINDOW, 51)
X = reference.draw(lambda x: 200 + reference.signal(x, 125, 2, 150, 0, 1.0), WINDOW, np.random.default_rng(1))
COUNTS = np.histogram(X, EDGES)[0].astype(float)
SHAPES = np.array(
    [np.full(50, 1 / 50)]
    + [reference.bin_integrals(lambda x, a=a: reference.signal(x, 125, 2, *a, 1.0), EDGES) for a in np.eye(2)]
)

# One model serves most tests, so that it is traced once for each kind of loss.
EVENTS = zfit.Parameter("events", 9000.0, stepsize=50)
SIGNAL = f2f.FourierEffectiveSignal(
    125, 2, zfit.Parameter("n_sym", 0.0), zfit.Parameter("n_asym", 0.0), OBS, resolution=1.0
)
MODEL = f2f.F2FTotalPDF(SIGNAL, f2f.SmoothBackground(OBS, 0, extended=EVENTS))
BINNED = MODEL.to_binned(BINS)


def histogram(counts=COUNTS, variances=None, space=BINS):
    return zfit.data.BinnedData.from_tensor(
        space, counts, variances=counts if variances is None else variances
    )


def gain(cost):
    """Return what a signal gains in -2 ln L, which is a function of the expected counts and the yield."""
    null, best = (
        optimize.minimize(
            lambda p: cost((100 * p + [1e4, 0, 0][: p.size]) @ SHAPES[: p.size], 100 * p[0] + 1e4),
            np.zeros(size),
        ).fun
        for size in (1, 3)
    )
    return null - best


def poisson(expected, _):
    return 2 * np.sum(expected - COUNTS - COUNTS * np.log(expected / COUNTS))


@pytest.mark.parametrize(
    ("kept", "text"),
    [
        ((X < 130) | (X > 133), r"no events between 130.*blinded or vetoed"),
        (X < 146, r"no events between 146.*edge"),
    ],
)
def test_empty_stretches_get_a_warning_in_events_and_in_bins(kept, text):
    for loss in (
        zfit.loss.ExtendedUnbinnedNLL(MODEL, zfit.Data(X[kept], obs=OBS)),
        zfit.loss.ExtendedBinnedNLL(BINNED, histogram(np.histogram(X[kept], EDGES)[0])),
    ):
        with pytest.warns(f2f.F2FWarning, match=text):
            f2f.discovery(loss, SIGNAL)


@pytest.mark.parametrize(
    ("loss", "text"),
    [
        (
            lambda: zfit.loss.ExtendedUnbinnedNLL(
                MODEL, zfit.Data(1.01 * X, obs=zfit.Space("mass", 100, 170))
            ),
            "events outside the range",
        ),
        (
            lambda: zfit.loss.ExtendedBinnedNLL(
                BINNED, histogram(space=zfit.Space("mass", 100, 170).with_binning(50))
            ),
            "its model has other edges",
        ),
        (
            lambda: zfit.loss.ExtendedBinnedNLL(BINNED, histogram(variances=-COUNTS)),
            "variances of data must be",
        ),
        (
            lambda: zfit.loss.ExtendedBinnedNLL([BINNED] * 2, [histogram(), histogram(variances=-COUNTS)]),
            r"variances of data\[1\] must be",
        ),
    ],
)
def test_data_that_cannot_be_right_are_refused(loss, text):
    with pytest.raises(ValueError, match=text):
        f2f.discovery(loss(), SIGNAL)
    with pytest.raises(ValueError, match=text):
        f2f.width_limit(loss(), EVENTS)


@pytest.mark.filterwarnings("ignore:No toy is as extreme")
def test_a_wider_space_with_no_events_outside_is_harmless():
    wide, same = (
        f2f.discovery(zfit.loss.ExtendedUnbinnedNLL(MODEL, zfit.Data(X, obs=obs)), SIGNAL, n_toys=3, seed=1)
        for obs in (zfit.Space("mass", 90, 170), OBS)
    )
    np.testing.assert_allclose(wide.toys, same.toys, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-4, 1e-2, 1, 1e3])
def test_a_common_weight_and_an_unbounded_yield_change_nothing(scale):
    found = f2f.discovery(
        zfit.loss.ExtendedBinnedNLL(BINNED, histogram(scale * COUNTS, scale**2 * COUNTS)), SIGNAL
    )
    assert found.q == pytest.approx(gain(poisson), abs=0.01)


@pytest.mark.filterwarnings("ignore:Name cannot be empty")  # zfit's SumPDF warns about itself
def test_a_sum_that_gains_from_a_negative_density_is_not_valid():
    bump = zfit.pdf.Gauss(147.0, 1.0, OBS, extended=zfit.Parameter("bump", 5.0, -50, 50))
    falling = f2f.SmoothBackground(OBS, 1, coeffs=[-4.0], extended=zfit.Parameter("b", 300.0))
    x, signal = np.random.default_rng(1).exponential(6, 300) + 100, SIGNAL.copy(m=105)
    model = zfit.pdf.SumPDF([f2f.F2FTotalPDF(signal, falling), bump])
    loss = zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(x[x < 135], obs=OBS))
    with pytest.warns(f2f.F2FWarning, match="negative density|did not converge"):
        found = f2f.discovery(loss, signal)
    assert not found.valid
    assert any("negative density" in each for each in found.warnings)


def test_a_chi_square_adds_its_constraints_as_zfit_does():
    constraint = zfit.constraint.GaussianConstraint(EVENTS, 9700.0, sigma=50.0)
    found = f2f.discovery(zfit.loss.ExtendedBinnedChi2(BINNED, histogram(), constraints=constraint), SIGNAL)
    expected = gain(lambda counts, n: np.sum((counts - COUNTS) ** 2 / COUNTS) + ((n - 9700) / 50) ** 2 / 2)
    assert found.q == pytest.approx(expected, abs=0.01)


def test_a_chi_square_that_divides_by_errors_gets_a_warning():
    with pytest.warns(f2f.F2FWarning, match="square roots of its counts"):
        f2f.discovery(zfit.loss.ExtendedBinnedChi2(BINNED, histogram(variances=True)), SIGNAL)


def test_an_observation_may_be_made_of_floating_parameters():
    moved = zfit.ComposedParameter("moved", lambda n: 9700 + 2 * n, params=[SIGNAL.params["n_sym"]])
    constraint = zfit.constraint.GaussianConstraint(EVENTS, moved, sigma=50.0)
    with pytest.raises(ValueError, match="cannot be switched off"):  # it ties the amplitude
        f2f.discovery(zfit.loss.ExtendedBinnedNLL(BINNED, histogram(), constraints=constraint), SIGNAL)

    other = zfit.Parameter("other", 9000.0)
    half = zfit.ComposedParameter("half", lambda n: n / 2, params=[other])
    constraints = [
        zfit.constraint.GaussianConstraint(other, 19400.0, sigma=60.0),
        zfit.constraint.GaussianConstraint(EVENTS, half, sigma=40.0),
    ]
    found = f2f.discovery(zfit.loss.ExtendedBinnedNLL(BINNED, histogram(), constraints=constraints), SIGNAL)
    assert found.q == pytest.approx(
        gain(lambda counts, n: poisson(counts, n) + ((n - 9700) / 50) ** 2), abs=0.01
    )


class Renamed(zfit.loss.ExtendedBinnedNLL):
    pass


class Penalised(zfit.loss.ExtendedBinnedNLL):
    def _loss_func(self, model, data, fit_range, constraints, log_offset):
        return (
            super()._loss_func(model, data, fit_range, constraints, log_offset)
            + ((EVENTS - 9700) / 50) ** 2 / 2
        )


def test_a_subclass_is_corrected_for_weights_or_refused():
    weighted = histogram(7 * COUNTS, 49 * COUNTS)
    assert f2f.discovery(Renamed(BINNED, weighted), SIGNAL).q == pytest.approx(gain(poisson), abs=0.01)
    with pytest.raises(ValueError, match=r"Penalised that computes a value of its own from weighted data"):
        f2f.discovery(Penalised(BINNED, weighted), SIGNAL)


def test_a_subclass_s_own_value_counts_and_gets_no_toys():
    loss = Penalised(BINNED, histogram())
    expected = gain(lambda counts, n: poisson(counts, n) + ((n - 9700) / 50) ** 2)
    assert f2f.discovery(loss, SIGNAL).q == pytest.approx(expected, abs=0.01)
    with pytest.raises(ValueError, match=r"Penalised.*neither Asimov data nor toys"):
        f2f.discovery(loss, SIGNAL, n_toys=10)


def test_numpy_code_in_a_model_is_differentiated_numerically():
    def in_numpy(n):
        return tf.reshape(
            tf.numpy_function(lambda v: ((v - 9700) / 50) ** 2 / 2, [znp.asarray(n)], tf.float64), []
        )

    constraint = zfit.constraint.SimpleConstraint(lambda: in_numpy(EVENTS), [EVENTS])
    found = f2f.discovery(zfit.loss.ExtendedBinnedNLL(BINNED, histogram(), constraints=constraint), SIGNAL)
    assert found.q == pytest.approx(
        gain(lambda counts, n: poisson(counts, n) + ((n - 9700) / 50) ** 2), abs=0.01
    )
