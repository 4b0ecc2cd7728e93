"""Amplitudes and limits in events, whatever wraps the total; and limits that must not mislead."""

import functools
import re

import numpy as np
import pytest
import zfit
from scipy import stats

import reference
import zfit_f2f as f2f
from zfit_f2f._zfit.hypotheses.limit_checks import check_the_resonance
from zfit_f2f._zfit.losses.reading import read_loss
from zfit_f2f._zfit.units import events_per_unit, units_in

pytestmark = [
    pytest.mark.tensorflow,
    pytest.mark.filterwarnings(reference.BY_CHANCE, "ignore:Name cannot be empty"),
]

P, WINDOW = zfit.Parameter, (100.0, 170.0)
OBS, B_MASS = zfit.Space("x", *WINDOW), zfit.Space("mB", 5000, 5600)
TRUTH = [125, 4, 500, -300, 6000, -0.01]
FALLING = stats.truncexpon(0.7, 100, 100)
RNG = np.random.default_rng(4)
EVENTS = reference.draw(lambda x: 6000 * FALLING.pdf(x) + reference.signal(x, *TRUTH[:4], 1), WINDOW, RNG)
PAIRS = zfit.Data(np.c_[RNG.normal(5280, 6, EVENTS.size), EVENTS], obs=B_MASS * OBS)


def total_of(n_sym=None, **options):
    """Its background's yield is a sixth of what the data hold."""
    pole = P("m", 124, 110, 140), P("gamma", 3, 0, 30)
    signal = f2f.FourierEffectiveSignal(*pole, n_sym or P("s", 80), P("a", -50), OBS, resolution=1, **options)
    return f2f.F2FTotalPDF(signal, f2f.SmoothBackground(OBS, 1, extended=P("b", 1000.0)))


def product(total, extended):
    return zfit.pdf.ProductPDF([zfit.pdf.Gauss(5280.0, 6.0, B_MASS), total], extended=extended)


@functools.cache
def by_hand():
    return reference.unbinned_fit([(EVENTS, 1)], WINDOW, TRUTH)


def test_fit_loss_gives_events_within_a_product_that_has_a_yield_of_its_own():
    total, exact = total_of(), by_hand()
    result = f2f.fit_loss(
        zfit.loss.ExtendedUnbinnedNLL(product(total, P("N", 5000, 0, 1e5)), PAIRS), total.signals[0]
    )
    for name, value, error in zip(
        ("m", "gamma", "n_sym", "n_asym"), exact.values, exact.errors, strict=False
    ):
        assert getattr(result, name).value == pytest.approx(value, abs=0.03 * error)
        assert getattr(result, name).error == pytest.approx(error, rel=0.02)
    (unit,) = re.findall(r"one unit of your s and a is ([\d.]+) events", " ".join(str(result).split()))
    assert float(unit) == pytest.approx(exact.values[4] / 1000, rel=1e-3)

    x = np.linspace(*WINDOW, 141)
    curves = result.curves(x)
    np.testing.assert_allclose(curves["resonance 0"], reference.signal(x, *exact.values[:4], 1), atol=0.3)
    slope = exact.values[5]
    falling = exact.values[4] * slope * np.exp(slope * (x - 100)) / np.expm1(slope * 70)
    np.testing.assert_allclose(curves["background"], falling, rtol=2e-3)
    with pytest.raises(ValueError, match=r"extended=total\.get_yield"):
        f2f.upper_limit(result, "n_sym")


def wrappers_with_a_yield(total):
    """Each model has 3000 events. With it is the share of them that a whole total would have."""
    bump, kept = zfit.pdf.Gauss(150.0, 2.0, OBS), (110.0, 140.0)
    share_kept = float(total.integrate(kept)[0])
    mixed = zfit.pdf.SumPDF([total, bump], P("f", 0.8))
    return [
        (product(total, P("N", 3000)), 1),
        (zfit.pdf.SumPDF([total, bump], P("f", 0.8), extended=P("N", 3000)), 0.8),
        (product(mixed, P("N", 3000)), 0.8),
        (zfit.pdf.SumPDF([product(total, P("N", 2000)), product(bump, P("other", 1000))]), 2 / 3),
        (total.to_truncated(kept, extended=P("N", 3000)), 1 / share_kept),
        (total.to_binned(20, extended=P("N", 3000)), 1),
        (total.to_binned(zfit.Space("x", *kept).with_binning(6), extended=P("N", 3000)), 1 / share_kept),
    ]


def test_the_unit_within_each_kind_of_wrapper():
    total = total_of()
    own = 1000 + reference.signal_integral(*WINDOW, 124, 3, 80, -50, 1)
    for model, share in wrappers_with_a_yield(total):
        (unit,) = units_in([model])
        assert unit.is_hidden, model
        assert events_per_unit(total.signals[0], [model]) == pytest.approx(3000 * share / own, rel=1e-6), (
            model
        )


def test_a_wrapper_that_takes_the_yield_on_hides_nothing():
    total = total_of()
    other = product(zfit.pdf.Gauss(150.0, 2.0, OBS), P("other", 1000))
    models = [
        total,
        product(total, total.get_yield()),
        zfit.pdf.SumPDF([product(total, total.get_yield()), other]),
        total.to_truncated((110.0, 140.0)),
        total.to_binned(zfit.Space("x", 110, 140).with_binning(6)),
    ]
    for model in models:
        assert not units_in([model])[0].is_hidden, model
        assert events_per_unit(total.signals[0], [model]) == pytest.approx(1, rel=1e-6), model


def test_what_cannot_be_given_in_events_is_refused_with_the_right_form():
    factor = P("cross_section", 1.0)
    total = total_of(factor=factor)
    loss = zfit.loss.ExtendedUnbinnedNLL(product(total, P("N", 6000)), PAIRS)
    for parameter in total.signals[0].params["n_sym"], factor:
        with pytest.raises(ValueError, match=r"does not count events.*extended=total\.get_yield\(\)"):
            f2f.upper_limit(loss, parameter)
    bent = zfit.pdf.ProductPDF([zfit.pdf.Gauss(150.0, 90.0, OBS), total], extended=P("N", 6000))
    with pytest.raises(ValueError, match="changes its shape"):
        f2f.fit_loss(zfit.loss.ExtendedUnbinnedNLL(bent, zfit.Data(EVENTS, obs=OBS)), total.signals[0])


def test_a_ratio_to_the_background_has_no_unit():
    events, ratio = P("b", 1000.0), P("ratio", 0.1)
    n_sym = zfit.ComposedParameter("n_sym", lambda ratio, events: ratio * events, params=[ratio, events])
    signal = f2f.FourierEffectiveSignal(125, 4, n_sym, 0, OBS)
    (unit,) = units_in([product(f2f.F2FTotalPDF(signal, f2f.SmoothBackground(OBS, 0, extended=events)), 10)])
    assert not unit.applies_to(ratio)
    assert unit.applies_to(events)


def peak_search(masses, n_background, kind=zfit.loss.ExtendedUnbinnedNLL):
    events = P("events", 0.0)
    signal = f2f.FourierEffectiveSignal(150.0, 0.0, events, 0.0, OBS, resolution=1.0)
    model = f2f.F2FTotalPDF(signal, f2f.SmoothBackground(OBS, 0, extended=P("b", n_background)))
    return kind(model, zfit.Data(masses, obs=OBS)), events


def test_a_limit_from_a_loss_that_is_not_extended_names_its_unit():
    masses = np.random.default_rng(1).uniform(*WINDOW, 6000)
    in_events = f2f.upper_limit(*peak_search(masses, 6000))
    with pytest.warns(f2f.F2FWarning, match=r"One unit is (5\.9\d|6(\.0\d)?) events"):
        relative = f2f.upper_limit(*peak_search(masses, 1000, zfit.loss.UnbinnedNLL))
    assert 6 * relative.observed == pytest.approx(in_events.observed, rel=0.02)


def test_a_limit_on_a_large_deficit_is_warned_of_in_a_loss_and_in_a_scan():
    rng = np.random.default_rng(2)
    masses = rng.uniform(*WINDOW, 60_000)
    masses = masses[rng.uniform(size=masses.size) > 0.2 * np.exp(-0.5 * (masses - 150) ** 2)]
    with pytest.warns(f2f.F2FWarning, match="far below its lowest band"):
        f2f.upper_limit(*peak_search(masses, 6e4))
    scan = f2f.scan(masses, 0, [120, 150], [0.01], obs=WINDOW, resolution=1, progress=False)
    with pytest.warns(
        f2f.F2FWarning, match="At 1 of 2 points, with masses from 150 to 150, the limit is far"
    ):
        scan.limits()


def test_asimov_data_resolve_a_narrow_peak_in_another_observable():
    total = total_of()
    parsed, *_ = read_loss(zfit.loss.ExtendedUnbinnedNLL(product(total, total.get_yield()), PAIRS))
    _, (points,), (counts,) = parsed.expectation(parsed.parameters.start)
    b_mass = points[:, 0]
    assert counts.sum() == pytest.approx(
        1000 + reference.signal_integral(*WINDOW, 124, 3, 80, -50, 1), rel=3e-4
    )
    assert np.sqrt(np.average((b_mass - 5280) ** 2, weights=counts)) == pytest.approx(6, rel=2e-3)


@pytest.mark.parametrize(("sigma", "is_warned_of"), [(None, False), (0.001, True)])
def test_a_step_in_another_observable_is_taken_and_too_narrow_a_peak_is_warned_of(sigma, is_warned_of):
    total = total_of()
    narrow = zfit.pdf.Gauss(5280.0, sigma, B_MASS) if sigma else zfit.pdf.Uniform(5213, 5351, B_MASS)
    other = zfit.pdf.SumPDF([narrow, zfit.pdf.Gauss(5280.0, 50.0, B_MASS)], 0.5)
    model = zfit.pdf.ProductPDF([other, total], extended=total.get_yield())
    read = read_loss(zfit.loss.ExtendedUnbinnedNLL(model, PAIRS))
    (counts,) = read.parsed.expectation(read.parsed.parameters.start).counts
    warnings = read.check_data(read.parsed.parameters.start)
    assert any("too narrow a structure" in warning for warning in warnings) == is_warned_of
    assert is_warned_of or counts.sum() == pytest.approx(float(total.get_yield().value()), rel=2e-3)


def test_the_fit_at_zero_width_keeps_a_deep_dip():
    edges, truth = np.linspace(*WINDOW, 141), np.array([3.5, 125, -810, -760, 15000, 0.9])
    exact = reference.BinnedProfile(edges, 0.9)
    counts = np.random.default_rng(1).poisson(exact.expected(truth))
    gamma = P("gamma", 3.5, 0, 20)
    signal = f2f.FourierEffectiveSignal(
        P("m", 125, 103, 167), gamma, P("s", -810), P("a", -760), OBS, resolution=0.9
    )
    model = f2f.F2FTotalPDF(signal, f2f.SmoothBackground(OBS, 0, extended=P("b", 15000))).to_binned(140)
    loss = zfit.loss.ExtendedBinnedNLL(model, zfit.data.BinnedData.from_tensor(model.space, 1.0 * counts))
    limit = f2f.width_limit(loss, gamma)

    zero = exact.fit(counts, [0, 124.5, -250, -400, 15000, 0.9], 0.0)
    asimov = exact.expected(np.array(zero.values))
    assert limit.valid
    assert 2 * exact.fit(asimov, zero.values, limit.expected[2]).fval == pytest.approx(1.96**2, rel=0.02)

    parsed, *_ = read_loss(loss)
    best = parsed.parameters.start
    elsewhere = np.where(np.array(parsed.parameters.names) == "m", 104.0, best)
    (warning,) = check_the_resonance(parsed, gamma, best, elsewhere)
    assert "leaves the resonance at 125 for another structure, at 104" in warning
