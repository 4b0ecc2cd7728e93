"""Searches in several channels, for a peak alone, with systematic errors and while blind."""

import numpy as np
import pyhf
import pytest
from scipy import special, stats

import lazy_zfit as zfit
import reference
import zfit_f2f as f2f

WINDOW, EDGES = (50, 200), np.linspace(50, 200, 76)
FALLING = -np.diff(np.exp(-EDGES / 100)) / (np.exp(-0.5) - np.exp(-2))
PEAK = {"interference": False, "progress": False}
FEW = pytest.mark.filterwarnings("ignore:At .* points.*too few events")


def line(m=125, gamma=0, sigma=3, edges=EDGES):
    return reference.bin_integrals(lambda x: reference.signal(x, m, gamma, 1, 0, sigma), edges)


def known(events):
    return f2f.SmoothBackground(WINDOW, 0, extended=float(events))


def gaussian_limit(best, error):
    """CLs for a Gaussian measurement that is not negative."""
    return best + error * special.ndtri(1 - 0.05 * special.ndtr(best / error))


@pytest.mark.tensorflow
def test_channels_share_a_cross_section():
    efficiencies, sigmas, levels = (0.7, 0.4), (2, 5), (4e5, 1e5)
    shapes = [139 * each * line(sigma=sigma) for each, sigma in zip(efficiencies, sigmas, strict=True)]
    error = sum(shape @ shape / level for shape, level in zip(shapes, levels, strict=True)) ** -0.5
    channels = [
        f2f.Channel(
            (level + 1.5 * error * shape, EDGES),
            background=known(75 * level),
            resolution=sigma,
            factor=[139, each],
        )
        for shape, level, sigma, each in zip(shapes, levels, sigmas, efficiencies, strict=True)
    ]
    found = f2f.scan(channels, None, [125], [0], **PEAK)
    assert (found.n_sym.item(), found.n_sym_error.item()) == pytest.approx((1.5 * error, error), rel=3e-3)
    assert (found.significance.item(), found.n_asym.item()) == pytest.approx((1.5, 0), abs=5e-3)
    limits = found.limits()
    assert limits.observed.item() == pytest.approx(gaussian_limit(1.5 * error, error), rel=5e-3)
    assert limits.expected[2].item() == pytest.approx(1.96 * error, rel=5e-3)
    with pytest.raises(ValueError, match="phase must be 0"):
        found.limits(None)


@pytest.mark.tensorflow
def test_a_constrained_luminosity_widens_the_limit():
    shape, lumi = line(), zfit.Parameter("lumi", 10.0)
    error, data = (100 * shape @ shape / 1e6) ** -0.5, (np.full(75, 1e6), EDGES)
    measured = zfit.constraint.GaussianConstraint(lumi, 10.0, sigma=2.0)
    held, profiled = (
        f2f.scan(data, known(75e6), [125], [0], resolution=3, factor=lumi, constraints=each, **PEAK)
        .limits()
        .observed.item()
        for each in (None, measured)
    )
    # Profiled, the statistic of a cross section s is s^2 / (error^2 + (0.2 s)^2).
    assert (held, profiled) == pytest.approx(
        (1.96 * error, 1.96 * error / np.sqrt(1 - (0.2 * 1.96) ** 2)), rel=5e-3
    )


@pytest.mark.tensorflow
def test_an_efficiency_that_may_vanish_leaves_only_the_upper_band_infinite():
    shape, efficiency = line(), zfit.Parameter("efficiency", 1.0)
    error, data = (shape @ shape / 1e7) ** -0.5, (np.full(75, 1e7), EDGES)
    measured = zfit.constraint.GaussianConstraint(efficiency, 1.0, sigma=0.3)
    options = {"resolution": 3, "factor": efficiency, "constraints": measured, "progress": False}
    found = f2f.scan(data, known(75e7), [125], [0], envelope=False, **options)
    with pytest.warns(f2f.F2FWarning, match="At 1 points a band is infinite, and at 0 the observed limit"):
        peak, weakest = found.limits(), found.limits(None)
    bands = np.arange(-2, 2)
    needed = bands + stats.norm.isf(0.05 * special.ndtr(bands))
    exact = needed * error / np.sqrt(1 - (0.3 * needed) ** 2)
    assert peak.expected.ravel() == pytest.approx([*exact, np.inf], rel=0.01)
    assert peak.valid.all()
    assert weakest.valid.all()
    assert peak.observed <= weakest.observed < weakest.expected[4] == np.inf


@pytest.mark.tensorflow
@pytest.mark.filterwarnings("ignore:Name cannot be empty")
def test_one_sided_tests_agree_with_hepstats():
    from hepstats.hypotests import Discovery
    from hepstats.hypotests.calculators import AsymptoticCalculator
    from hepstats.hypotests.parameters import POI

    x = reference.draw(
        lambda y: 100 * np.exp(-y / 100) + 90 * stats.norm.pdf(y, 125, 3), WINDOW, np.random.default_rng(1)
    )
    found = f2f.scan(x, 1, [125], [0], obs=WINDOW, resolution=3, **PEAK)
    # zfit's own PDFs, with nothing of ours.
    obs, events = zfit.Space("x", *WINDOW), zfit.Parameter("events", 50.0, -500, 500, stepsize=10)
    slope, rest = zfit.Parameter("slope", -0.01, stepsize=1e-4), zfit.Parameter("b", 4700.0, stepsize=60)
    parts = zfit.pdf.Gauss(125, 3, obs, extended=events), zfit.pdf.Exponential(slope, obs, extended=rest)
    loss = zfit.loss.ExtendedUnbinnedNLL(zfit.pdf.SumPDF(parts), x)
    calculator = AsymptoticCalculator(loss, zfit.minimize.Minuit(tol=1e-5))
    _, significance = Discovery(calculator, POI(events, 0)).result(printlevel=0)
    assert found.significance.item() == pytest.approx(significance, abs=0.01)


@pytest.mark.tensorflow
@pytest.mark.filterwarnings("ignore:Even the best point")
def test_a_one_sided_discovery_is_the_scan_s_and_ignores_a_deficit():
    obs = zfit.Space("x", *WINDOW)
    amplitudes, space = (zfit.Parameter("n_sym", 10.0), zfit.Parameter("n_asym", 30.0)), obs.with_binning(75)
    signal = f2f.FourierEffectiveSignal(125, 0, *amplitudes, obs, resolution=3)
    model = f2f.F2FTotalPDF(signal, known(75e3)).to_binned(space)
    for sign in 1, -1:
        counts = 1e3 + sign * 300 * line()
        found = f2f.scan((counts, EDGES), known(75e3), [125], [0], resolution=3, **PEAK)
        loss = zfit.loss.ExtendedBinnedNLL(model, zfit.data.BinnedData.from_tensor(space, counts))
        q = 2 * special.kl_div(counts, 1e3).sum() * (sign > 0)
        tested = f2f.discovery(loss, signal, interference=False)
        assert (found.p0.item(), tested.p0) == pytest.approx(2 * [stats.norm.sf(q**0.5)], rel=0.01)
        assert found.n_sym.item() == pytest.approx(sign * 300, rel=1e-3)


@pytest.mark.tensorflow
@pytest.mark.parametrize(("interference", "as_points"), [(False, False), (True, False), (False, True)])
def test_the_global_p0_of_independent_places(interference, as_points):
    masses, counts = [70, 125, 180], 1e5 + 1900 * line(sigma=2)
    data = f2f.Points(EDGES[1:] - 1, counts / 2, 1e5**0.5 / 2, widths=2) if as_points else (counts, EDGES)
    other = f2f.Channel((np.full(75, 1e5), EDGES), factor=0.1)
    found = f2f.scan(
        [f2f.Channel(data), other],
        known(75e5),
        masses,
        [0],
        resolution=2,
        interference=interference,
        envelope=False,
        progress=False,
    )
    local, p0 = found.p0.min(), found.global_p0(1500, seed=1)
    assert local == pytest.approx(
        stats.chi2.sf(found.q.max(), 4) if interference else stats.norm.sf(found.q.max() ** 0.5)
    )
    assert abs(p0.value - (1 - (1 - local) ** 3)) < 3 * p0.error < 0.4 * p0.value


def test_points_relative_widths_and_a_chosen_background():
    x = np.linspace(50, 200, 76)
    # Points below zero get a plain polynomial, so the model is linear and its errors are known.
    y = -30 + 0.1 * x + 1e-3 * x**2 + reference.signal(x, 120, 6, 40, -25)
    found = f2f.scan(f2f.Points(x, y, 0.5), None, [100, 120], [0.02, 0.05], relative=True, progress=False)
    assert found.best == (120, 0.05)
    assert (found.n_sym[1, 1], found.n_asym[1, 1]) == pytest.approx((40, -25), abs=0.05)
    assert "degree 3 in x" in str(found)
    basis = (
        np.column_stack(
            [np.vander((x - 125) / 75, 4), *(reference.signal(x, 120, 6, *each) for each in np.eye(2))]
        )
        / 0.5
    )
    assert found.n_sym_error[1, 1] == pytest.approx(np.linalg.inv(basis.T @ basis)[4, 4] ** 0.5, rel=1e-3)
    error = np.linalg.inv(basis[:, :5].T @ basis[:, :5])[4, 4] ** 0.5
    assert found.limits().expected[2, 1, 1] == pytest.approx(1.96 * error, rel=5e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"resolution": f2f.FittedResolution()}, "undetermined where there is no signal"),
        ({"relative": True}, "fractions of the mass"),
        (
            {"data": [f2f.Channel((1e4 * FALLING, EDGES), interference=each) for each in (True, False)]},
            "same in all",
        ),
    ],
)
def test_what_a_scan_refuses(options, cause):
    with pytest.raises(ValueError, match=cause):
        f2f.scan(
            **{"data": (1e4 * FALLING, EDGES), "background": 1, "masses": [125], "widths": [3]} | options
        )


def test_limits_with_interference_need_one_channel():
    channels = [f2f.Channel((each * FALLING, EDGES)) for each in (1e5, 2e5)]
    with pytest.raises(ValueError, match="limits need one channel"):
        f2f.scan(channels, 1, [125], [3], progress=False).limits()


@pytest.mark.tensorflow
@pytest.mark.parametrize("form", ["bins", "events", "weights", "points", "channels"])
def test_asimov_data_fill_a_blinded_stretch(form):
    rng, blind = np.random.default_rng(3), (110, 140)
    x = reference.draw(lambda y: 4e3 * np.exp(-y / 100), WINDOW, rng)
    counts = np.histogram(x, EDGES)[0]
    data = {
        "bins": (counts, EDGES),
        "events": x,
        "weights": zfit.Data(x, obs=zfit.Space("x", *WINDOW), weights=np.full(x.size, 0.1)),
        "points": f2f.Points(EDGES[:0:-1] - 1, counts[::-1] / 2, np.sqrt(counts[::-1]) / 2, widths=2),
        "channels": [f2f.Channel(each, WINDOW, exclude=blind, factor=0.5) for each in (x[::2], x[1::2])],
    }[form]
    degree, options = 3 if form == "points" else 1, {"obs": WINDOW, "resolution": 3, **PEAK}
    fitted = f2f.fit_spectrum(data, WINDOW, resonances=0, background=degree, exclude=blind)
    expected = f2f.scan(fitted.asimov(), degree, [125], [0], **options)
    assert abs(expected.n_sym.item()) < 0.01 * expected.n_sym_error.item()
    opened = [f2f.Channel(each.data, WINDOW, factor=0.5) for each in data] if form == "channels" else data
    median = f2f.scan(opened, degree, [125], [0], **options).limits().expected[2]
    assert expected.limits().observed == pytest.approx(median, rel=0.02)


def test_asimov_data_with_and_without_the_resonances():
    counts = 2e5 * FALLING + 3000 * line(gamma=4)
    fitted = f2f.fit_spectrum((counts, EDGES), resolution=3, interference=False, background=1)
    assert fitted.asimov()[0] == pytest.approx(counts, rel=1e-5)
    for again in (
        f2f.fit(fitted.asimov(), 1, resolution=3, interference=False),
        f2f.fit_spectrum(fitted.asimov(), resolution=3, interference=False).resonances[0],
    ):
        assert (again.m.value, again.gamma.value) == pytest.approx((125, 4), abs=0.02)
    assert fitted.asimov(resonances=False)[0] == pytest.approx(2e5 * FALLING, rel=1e-4)


@FEW
def test_there_is_no_limit_inside_a_blinded_stretch():
    with pytest.warns(f2f.F2FWarning, match="lie in an excluded stretch"):
        found = f2f.scan(
            (2e5 * FALLING, EDGES), 1, [80, 125], [0, 20], resolution=3, exclude=(100, 150), progress=False
        )
    with pytest.warns(f2f.F2FWarning, match="There is no limit there|lie in an excluded stretch") as caught:
        limits = found.limits()
    assert "At 1 of 4 points" in str(caught[-1].message)
    assert limits.valid.tolist() == [[True, True], [False, True]]
    assert np.isnan([limits.observed[1, 0], *limits.expected[:, 1, 0]]).all()


def varied(slope=0.0, bend=0.0, size=1.0):
    t = (EDGES[1:] - 126) / 75
    return size * FALLING * np.exp(slope * t + bend * np.exp(-((t / 0.15) ** 2) / 2))


def template(events=None):
    variations = {
        "tilt": (varied(slope=-0.04), varied(slope=0.05)),
        "bump": (varied(bend=-0.03), varied(bend=0.03, size=1.01)),
    }
    sets = {name: [(1e11 * each, EDGES) for each in pair] for name, pair in variations.items()}
    return f2f.TemplateBackground(
        (1e11 * FALLING, EDGES), WINDOW, extended=events, variations=sets
    ), variations


@pytest.mark.tensorflow
@pytest.mark.filterwarnings("ignore:The function .* is EXPERIMENTAL")
def test_a_shifted_truth_is_recovered_with_its_variations():
    background, _ = template()
    truth = 1e6 * varied(slope=0.05, bend=-0.03) + 4e4 * line(gamma=4)
    result = f2f.fit((truth, EDGES), background, resolution=3, envelope=True)
    for name, true in {"m": 125, "gamma": 4, "tilt": 1, "bump": -1}.items():
        assert abs(result.parameters[name].value - true) < 0.6 * result.parameters[name].error, name
    assert {"tilt", "bump", "simulation", "statistical"} == set(result.breakdown("gamma"))
    assert float(background.params["tilt"]) == 0
    again = f2f.TemplateBackground.from_json(result.model.background.to_json())
    space = again.space.with_binning(75)
    stored, fitted = (np.asarray(each.to_binned(space).counts()) for each in (again, result.model.background))
    assert stored == pytest.approx(fitted, rel=1e-6)
    assert fitted == pytest.approx(truth - 4e4 * line(gamma=4), abs=truth.max() ** 0.5)
    parameters = list(result.loss.get_params())
    assert (
        np.abs(
            np.asarray(result.loss.gradient(parameters)) * [float(each.stepsize) for each in parameters]
        ).max()
        < 0.3
    )


@pytest.mark.tensorflow
def test_channels_share_a_variation_by_its_name():
    counts = [size * varied(slope=0.025) + size / 10 * line(gamma=4) for size in (4000, 4001)]
    channels = [f2f.Channel((each, EDGES), background=template()[0]) for each in counts]
    options = {"resolution": 3, "interference": False, "m": f2f.Fixed(125), "gamma": f2f.Fixed(4)}
    one, both = (f2f.fit(each, **options).parameters["tilt"].error for each in (channels[:1], channels))
    assert both**-2 - 1 == pytest.approx(2 * (one**-2 - 1), rel=0.05)
    first, second = (each.background for each in channels)
    assert len(first.float_shape(second).params) == len(first.params) + len(second.params) - 2
    for parameter in first.params.values():
        parameter.floating = False


@pytest.mark.tensorflow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_limits_with_variations_are_pyhf_s():
    background, variations = template(1e5)
    counts = np.random.default_rng(5).poisson(1e5 * varied(slope=0.02, bend=0.02) + 150 * line(sigma=6))
    ours = f2f.scan((counts, EDGES), background, [125], [0], resolution=6, **PEAK).limits()
    modifiers = [
        {
            "name": name,
            "type": "histosys",
            "data": {"lo_data": (1e5 * down).tolist(), "hi_data": (1e5 * up).tolist()},
        }
        for name, (down, up) in variations.items()
    ]
    samples = [
        {
            "name": "signal",
            "data": (100 * line(sigma=6)).tolist(),
            "modifiers": [{"name": "mu", "type": "normfactor", "data": None}],
        },
        {"name": "background", "data": (1e5 * FALLING).tolist(), "modifiers": modifiers},
    ]
    model = pyhf.Model({"channels": [{"name": "only", "samples": samples}]}, poi_name="mu")
    data, bounds = [*counts, *model.config.auxdata], [(-5, 5), (-5, 5), (0, 50)]
    observed, _ = pyhf.infer.hypotest(
        ours.observed.item() / 100, data, model, par_bounds=bounds, return_expected=True
    )
    _, median = pyhf.infer.hypotest(
        ours.expected[2].item() / 100, data, model, par_bounds=bounds, return_expected=True
    )
    assert (observed, median) == pytest.approx((0.05, 0.05), rel=0.05)


def own_loss(counts, level, unit):
    obs, cross_section = zfit.Space("x", *WINDOW), zfit.Parameter("cross_section", 0.0)
    signal = f2f.FourierEffectiveSignal(125, 0, cross_section, 0, obs, resolution=3, factor=1 / unit)
    space = obs.with_binning(75)
    model = f2f.F2FTotalPDF(signal, f2f.SmoothBackground(obs, 0, extended=75.0 * level)).to_binned(space)
    return zfit.loss.ExtendedBinnedNLL(model, zfit.data.BinnedData.from_tensor(space, counts)), cross_section


@pytest.mark.tensorflow
@pytest.mark.parametrize("unit", [1e-6, 1e4])
def test_an_upper_limit_on_any_parameter(unit):
    error = (line() @ line() / 1e6) ** -0.5
    loss, cross_section = own_loss(1e6 + error * line(), 1e6, unit)
    limit = f2f.upper_limit(loss, cross_section)
    assert (limit.observed, limit.expected[2]) == pytest.approx(
        (unit * gaussian_limit(error, error), unit * 1.96 * error), rel=0.01
    )
    assert "value of cross_section" in str(limit)
    assert float(cross_section) == 0


@pytest.mark.tensorflow
def test_a_spurious_signal_adds_to_the_error_in_quadrature():
    obs, error = zfit.Space("x", *WINDOW), (line() @ line() / 1e6) ** -0.5
    events, spurious, space = (
        zfit.Parameter("events", 0.0),
        zfit.Parameter("spurious", 0.0),
        obs.with_binning(75),
    )
    n_sym = zfit.ComposedParameter("n_sym", lambda params: params[0] + params[1], params=[events, spurious])
    signal = f2f.FourierEffectiveSignal(125, 0, n_sym, 0, obs, resolution=3)
    loss = zfit.loss.ExtendedBinnedNLL(
        f2f.F2FTotalPDF(signal, known(75e6)).to_binned(space),
        zfit.data.BinnedData.from_tensor(space, 1e6 + error * line()),
        constraints=zfit.constraint.GaussianConstraint(spurious, 0.0, sigma=0.75 * error),
    )
    assert f2f.upper_limit(loss, events).observed == pytest.approx(
        gaussian_limit(error, 1.25 * error), rel=0.01
    )


@pytest.mark.tensorflow
def test_an_upper_limit_from_few_events_asks_for_toys():
    counts = np.zeros(75)
    counts[[3, 60]] = 1
    loss, cross_section = own_loss(counts, 0.03, 1)
    with pytest.warns(f2f.F2FWarning, match="Pass n_toys"):
        f2f.upper_limit(loss, cross_section)
    with pytest.raises(ValueError, match="n_toys"):
        f2f.upper_limit(loss, cross_section, n_toys=0)
    with pytest.raises(TypeError, match=r"parameter must be a zfit\.Parameter"):
        f2f.upper_limit(loss, 3)


@pytest.mark.tensorflow
def test_toys_give_poisson_s_limit_for_no_events():
    """CLs is then exp(-s), and most toys with no signal tie with the data. 100 toys know s to 0.15."""
    loss, cross_section = own_loss(np.zeros(75), 0.01, 1e4)
    limit = f2f.upper_limit(loss, cross_section, cl=0.7, n_toys=100, seed=1)
    assert limit.observed / 1e4 == pytest.approx(-np.log(0.3), abs=0.3)
    assert limit.expected[:3] == pytest.approx([limit.observed] * 3)
    assert sorted(limit.expected) == list(limit.expected)
