import mpmath
import numpy as np
import pytest
import zfit
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import reference
import zfit_f2f as f2f
from zfit_f2f._math.significance import log_chi2_tail, significance_of

pytestmark = pytest.mark.tensorflow

WINDOW = reference.PAPER_WINDOW
OBS = zfit.Space("x", *WINDOW)
EDGES = np.linspace(*WINDOW, 151)


def events(n_sym=0.0, n_asym=0.0, seed=1, level=60):
    def density(x):
        return level * np.exp(-(x - 125) / 200) + reference.signal(x, 125, 6, n_sym, n_asym, 2)

    return reference.draw(density, WINDOW, np.random.default_rng(seed))


def amplitudes(suffix=""):
    return zfit.Parameter("n_sym" + suffix, 10.0), zfit.Parameter("n_asym" + suffix, 0.0)


def channel(n_sym, n_asym, m=125, resolution=2):
    signal = f2f.FourierEffectiveSignal(m, 6, n_sym, n_asym, OBS, resolution=resolution)
    return signal, f2f.F2FTotalPDF(signal, f2f.SmoothBackground(OBS, 1))


# A test leaves the parameters alone, so one model serves most, and is traced once for each kind of loss.
SIGNAL, MODEL = channel(*amplitudes(), m=zfit.Parameter("m", 125.0))


def exact_q(x):
    return reference.local_q(x, WINDOW, 125, 6, 2, -0.005)


@given(st.floats(1e-3, 1e5), st.integers(1, 9))
def test_the_chi_square_tail_and_its_significance_never_run_out(q, dof):
    exact = mpmath.gammainc(mpmath.mpf(dof) / 2, q / 2, regularized=True)
    assert log_chi2_tail(q, dof) == pytest.approx(float(mpmath.log(exact)), rel=1e-9, abs=1e-13)
    if exact < 0.5:
        z = float(significance_of(log_chi2_tail(q, dof)))
        assert float(mpmath.ncdf(-z) / exact) == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        ((200, 0), "ExtendedUnbinnedNLL"),
        ((-200, 0), "UnbinnedNLL"),
        ((0, 200), "CompressedNLL"),
        ((0, 0), "ExtendedUnbinnedNLL"),
    ],
)
def test_peaks_dips_and_steps_match_an_independent_likelihood_ratio(shape, kind):
    x, signal, model = events(*shape), SIGNAL, MODEL
    loss = getattr(f2f.loss if kind == "CompressedNLL" else zfit.loss, kind)(model, zfit.Data(x, obs=OBS))
    before = {param: (float(param), param.floating) for param in loss.get_params(floating=None)}
    result = f2f.discovery(loss, signal)
    assert {param: (float(param), param.floating) for param in before} == before
    assert (result.q, result.dof, result.valid) == (pytest.approx(exact_q(x), abs=2e-3), 2, True)
    assert result.p0 == pytest.approx(stats.chi2.sf(result.q, 2))
    assert result.significance == pytest.approx(stats.norm.isf(result.p0))


@pytest.mark.parametrize(
    ("kind", "tolerance"), [(zfit.loss.ExtendedBinnedNLL, 0.03), (zfit.loss.ExtendedBinnedChi2, 0.15)]
)
def test_binned_losses(kind, tolerance):
    x, signal, model, space = events(-300, 600, level=600), SIGNAL, MODEL, OBS.with_binning(150)
    result = f2f.discovery(kind(model.to_binned(space), zfit.Data(x, obs=OBS).to_binned(space)), signal)
    assert result.q == pytest.approx(exact_q(x), rel=tolerance)


def test_sixty_sigma_is_finite():
    signal, model = SIGNAL, MODEL
    result = f2f.discovery(zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(events(4000), obs=OBS)), signal)
    assert result.p0 > 0
    assert special.log_ndtr(-result.significance) == pytest.approx(-result.q / 2)
    assert result.significance > 40


@pytest.mark.parametrize("phase_floats", [False, True])
def test_a_polar_signal(phase_floats):
    x, phase = events(-150, 150), zfit.Parameter("phase", np.pi / 4, floating=phase_floats)
    signal = f2f.FourierEffectiveSignal.from_polar(
        125, 6, zfit.Parameter("strength", 5.0), phase, OBS, resolution=2
    )
    loss = zfit.loss.ExtendedUnbinnedNLL(
        f2f.F2FTotalPDF(signal, f2f.SmoothBackground(OBS, 1)), zfit.Data(x, obs=OBS)
    )
    result = f2f.discovery(loss, signal)
    assert result.dof == 1 + phase_floats
    assert exact_q(x) - (2e-3 if phase_floats else 6) < result.q < exact_q(x) + 2e-3


@pytest.mark.parametrize("shared", [False, True])
def test_two_channels_with_a_constraint(shared):
    samples, first = [events(150, seed=seed) for seed in (1, 2)], amplitudes()
    sigma = zfit.Parameter("sigma", 2.0, 0.1, 5)
    signals, models = zip(
        channel(*first, resolution=sigma), channel(*(first if shared else amplitudes("2"))), strict=True
    )
    if shared:
        models = models[0], models[1].copy(background=models[0].background)
    constraint = zfit.constraint.GaussianConstraint(sigma, 2.0, sigma=1e-3)
    loss = zfit.loss.ExtendedUnbinnedNLL(
        list(models), [zfit.Data(x, obs=OBS) for x in samples], constraints=constraint
    )
    result = f2f.discovery(loss, list(signals))
    assert result.dof == (2 if shared else 4)
    assert result.q == pytest.approx(
        exact_q(np.concatenate(samples)) if shared else sum(map(exact_q, samples)),
        abs=5e-3,
    )


def test_weights_are_corrected_for():
    x, signal, model, found = events(200), SIGNAL, MODEL, []
    for data in (
        zfit.Data(x, obs=OBS, weights=np.full(x.size, 7.0)),
        zfit.Data(x, obs=OBS, weights=np.where(x > 190, 1.001, 1.0) * 1e-3),
    ):
        found.append(f2f.discovery(zfit.loss.ExtendedUnbinnedNLL(model, data), signal).q)
    assert found == pytest.approx([exact_q(x)] * 2, rel=0.01)


def test_weights_that_are_large_at_the_signal_leave_p0_uniform():
    rng, signal, model, found = np.random.default_rng(0), SIGNAL, MODEL, []
    for _ in range(25):
        x = events(seed=rng, level=200)
        x = x[(np.abs(x - 125) > 20) | (rng.random(x.size) < 0.1)]
        weights = np.where(np.abs(x - 125) > 20, 1.0, 10.0)
        scanned = f2f.scan(
            zfit.Data(x, obs=OBS, weights=weights),
            1,
            [125],
            [6],
            resolution=2,
            envelope=False,
            progress=False,
        )
        found.append(scanned.q.item())
    assert stats.kstest(found, stats.chi2(2).cdf).pvalue > 0.01
    loss = zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(x, obs=OBS, weights=weights))
    assert f2f.discovery(loss, signal).q == pytest.approx(found[-1], rel=0.1)
    with pytest.raises(ValueError, match="unequal weights"):
        f2f.discovery(loss, signal, n_toys=10)


def test_weighted_points_on_a_grid_are_a_histogram():
    signal, model = SIGNAL, MODEL
    counts = reference.bin_integrals(lambda x: 600 + reference.signal(x, 125, 6, 500, 0, 2), EDGES)
    data = zfit.Data((EDGES[1:] + EDGES[:-1]) / 2, obs=OBS, weights=counts)
    binned = f2f.scan((counts, EDGES), 1, [125], [6], resolution=2, envelope=False, progress=False)
    assert f2f.discovery(zfit.loss.ExtendedUnbinnedNLL(model, data), signal).q == pytest.approx(
        binned.q.item(), rel=0.02
    )


def test_toys_follow_the_chi_square_law_where_events_are_ample():
    sigma = zfit.Parameter("sigma", 2.0, 0.1, 5)
    signal, model = channel(*amplitudes(), resolution=sigma)
    constraint = zfit.constraint.GaussianConstraint(sigma, 2.0, sigma=0.1)
    loss = zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(events(60), obs=OBS), constraints=constraint)
    result = f2f.discovery(loss, signal, n_toys=120, seed=1)
    assert stats.kstest(result.toys, stats.chi2(2).cdf).pvalue > 0.01
    assert result.p0 == pytest.approx((np.sum(result.toys >= result.q) + 1) / 121)


def test_few_events_and_too_few_toys_are_said():
    signal, model = SIGNAL, MODEL
    loss = zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(events(25, level=0.2), obs=OBS))
    with pytest.warns(f2f.F2FWarning, match="too few for the chi-square law"):
        f2f.discovery(loss, signal)
    with pytest.warns(f2f.F2FWarning, match="only a bound"):
        assert f2f.discovery(loss, signal, n_toys=9, seed=1).p0 == pytest.approx(0.1)


def test_toys_are_not_advised_where_they_would_be_refused():
    x = events(25, level=0.2)
    data = zfit.Data(x, obs=OBS, weights=np.random.default_rng(1).uniform(0.5, 1.5, x.size))
    with pytest.warns(f2f.F2FWarning, match="too few for the chi-square law. .* toys of your own"):
        f2f.discovery(zfit.loss.ExtendedUnbinnedNLL(MODEL, data), SIGNAL)


def test_a_fit_s_own_loss_of_any_kind():
    x = np.linspace(3.0, 3.2, 41)
    y = 40 + reference.signal(x, 3.097, 0.02, 0.1, -0.1)
    result = f2f.fit_cross_section(x, y, 0.5, degree=0)
    assert f2f.discovery(result.loss, result.signal).q == pytest.approx(
        np.sum((y - y.mean()) ** 2) / 0.25, rel=1e-3
    )


def test_bad_arguments_are_named():
    signal, model = channel(5.0, zfit.Parameter("n_asym", 0.0))
    loss = zfit.loss.ExtendedUnbinnedNLL(model, zfit.Data(events(), obs=OBS))
    for arguments, options, error, message in [
        ((loss, signal), {}, ValueError, "cannot be switched off"),
        ((loss, channel(*amplitudes())[0]), {}, ValueError, "not part of the loss"),
        ((loss, model), {}, TypeError, "signal must be a FourierEffectiveSignal"),
        ((model, signal), {}, TypeError, "loss must be a zfit loss"),
        ((loss, signal), {"n_toys": 0}, ValueError, "n_toys must be between"),
        ((loss, signal), {"seed": 1.5}, TypeError, "seed must be"),
        ((loss, signal), {"executor": 4}, TypeError, "executor must be"),
    ]:
        with pytest.raises(error, match=message):
            f2f.discovery(*arguments, **options)


def test_a_yield_that_starts_exactly_at_its_best_value_still_floats():
    x = np.append(np.linspace(*WINDOW, 900), np.linspace(120, 130, 100))
    found = []
    for start in (1000.0, 500.0):
        with MODEL.background.get_yield().set_value(start):
            found.append(f2f.discovery(zfit.loss.ExtendedUnbinnedNLL(MODEL, x), SIGNAL).q)
    assert found[0] == pytest.approx(found[1], abs=1e-3)
