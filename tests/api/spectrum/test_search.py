"""Counting, choosing and measuring, against the truth and against independent fits."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import lazy_zfit as zfit
import reference
import zfit_f2f as f2f

WINDOW = reference.PAPER_WINDOW
EDGES = np.linspace(*WINDOW, 151)
TWO = [(90, 5, 0.12, 2.0), (150, 7, 0.2, 4.5)]
CHANCE = "ignore:The data allow:zfit_f2f.F2FWarning"


def histogram(resonances=TWO, seed=1, sigma=0.0, scale=1.0, edges=EDGES):
    def density(x):
        return reference.smeared(
            lambda y: scale * reference.coherent(y, resonances, reference.turn_on), x, sigma, 61
        )

    return np.random.default_rng(seed).poisson(reference.bin_integrals(density, edges, order=4)), edges


def pulls(result, resonances=TWO):
    found = np.reshape([[each.m, each.gamma] for each in result.resonances], (len(resonances), 2, 2))
    return (found[..., 0] - np.reshape(resonances, (-1, 4))[:, :2]) / found[..., 1]


def starts(result):
    return [value for r in result.resonances for value, _ in (r.m, r.gamma, r.n_sym[0], r.n_asym[0])]


def test_values_weights_and_errors_are_those_of_independent_fits_of_each_background():
    data = histogram()
    result = f2f.fit_spectrum(data)
    tried = result.backgrounds
    fits = [reference.poles_fit(*data, 0.0, each.degree, starts(result), each.log) for each in tried]
    weights = special.softmax([-fit.fval - each.degree for fit, each in zip(fits, tried, strict=True)])
    values, errors = (
        np.array([np.array(getattr(fit, name))[[0, 1, 4, 5]] for fit in fits])
        for name in ("values", "errors")
    )
    ours = np.array(list(result.parameters.values())[:4])

    assert sum(each.weight for each in result.backgrounds) == pytest.approx(1)
    assert [each.weight for each in tried] == pytest.approx(weights, abs=0.02)
    assert (np.abs(ours[:, 0] - values[0]) < 0.02 * errors[0]).all()
    mixture = stats.norm(values - values[0], np.maximum(errors, errors[0]))
    held = mixture.cdf(ours[:, 1]) - mixture.cdf(-ours[:, 1])
    assert np.average(held, 0, weights[:, None] / mixture.var()) == pytest.approx(0.683, abs=0.015)
    listed = np.array([[each.m[0], each.gamma[0], each.m[1], each.gamma[1]] for each in tried])
    assert (np.abs(listed[..., 0] - values) < 0.15 * errors).all()
    assert listed[..., 1] == pytest.approx(errors, rel=0.12)


def test_a_given_degree_is_that_fit_and_the_significance_is_against_the_fit_without():
    data = histogram(sigma=1.0)
    result = f2f.fit_spectrum(data, resolution=1.0, background=5)
    both = reference.poles_fit(*data, 1.0, 5, starts(result))
    assert [(each.degree, each.weight) for each in result.backgrounds] == [(5, 1.0)]
    for (value, error), index in zip(list(result.parameters.values())[:4], [0, 1, 4, 5], strict=True):
        assert value == pytest.approx(both.values[index], abs=0.03 * error)
        assert error == pytest.approx(both.errors[index], rel=0.02)
    q = 2 * (reference.poles_fit(*data, 1.0, 5, starts(result)[4:]).fval - both.fval)
    assert result.resonances[0].significance == pytest.approx(stats.norm.isf(np.exp(-q / 2)), abs=0.02)


@pytest.mark.filterwarnings(CHANCE)
@settings(max_examples=12)
@given(phases=st.lists(st.floats(0, 2 * np.pi), max_size=3), sigma=st.sampled_from([0.0, 1.5]))
def test_any_number_is_found_at_any_phase(phases, sigma):
    truth = [(m, 5, 0.2, phase) for m, phase in zip((80, 120, 165), phases, strict=False)]
    result = f2f.fit_spectrum(histogram(truth, seed=3, sigma=sigma), resolution=sigma)
    assert result.valid
    assert (np.abs(pulls(result, truth)) < 3.5).all()


@pytest.mark.tensorflow
@pytest.mark.filterwarnings(CHANCE)
@settings(max_examples=5)
@given(power=st.floats(-3, 6), weight=st.floats(-3, 3))
def test_neither_the_unit_nor_a_common_weight_matters(power, weight):
    (counts, edges), unit, weight = histogram(), 10**power, 10**weight
    space = zfit.Space("x", *(unit * edges[[0, -1]])).with_binning(counts.size)
    scaled = f2f.fit_spectrum(zfit.data.BinnedData.from_tensor(space, weight * counts, weight**2 * counts))
    plain = np.array(list(f2f.fit_spectrum((counts, edges)).parameters.values())[:4])
    assert np.array(list(scaled.parameters.values())[:4]) / unit == pytest.approx(plain, abs=0.01)


@pytest.mark.filterwarnings(CHANCE, "ignore:The (width|peak .* is lopsided):zfit_f2f.F2FWarning")
def test_errors_cover_where_a_fixed_degree_does_not():
    truth = [(125, 8, 0.15, np.pi / 2)]
    chosen, fixed = [], []
    for seed in range(60):
        data = histogram(truth, seed)
        chosen.append(pulls(f2f.fit_spectrum(data, resonances=1), truth))
        if seed < 5:
            with pytest.warns(f2f.F2FWarning) as issued:
                fixed.append(pulls(f2f.fit_spectrum(data, resonances=[(125, 8)], background=2), truth))
            assert any("needs more freedom" in str(each.message) for each in issued)
    assert np.mean(np.abs(chosen) < 1) == pytest.approx(0.7, abs=0.12)
    assert np.sqrt(np.mean(np.square(fixed))) > 2


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")  # each false alarm comes with doubts of its own
def test_false_alarms_come_as_often_as_asked():
    found = [bool(f2f.fit_spectrum(histogram([], seed), false_alarm=0.3).resonances) for seed in range(100)]
    assert 0.17 < np.mean(found) < 0.42


@pytest.mark.tensorflow
@pytest.mark.parametrize(
    "wanted",
    [
        lambda: 2,
        lambda: [(152, 5), (None, None)],
        lambda: [((140, 160), None), (zfit.Parameter("m", 91, 80, 100), (1, 20))],
    ],
)
def test_numbers_starts_ranges_and_parameters_lead_to_the_same_fit(wanted):
    counted, asked = (f2f.fit_spectrum(histogram(), resonances=each) for each in (None, wanted()))
    assert np.array(list(asked.parameters.values())[:4]) == pytest.approx(
        np.array(list(counted.parameters.values())[:4]), abs=0.01
    )


@pytest.mark.tensorflow
def test_a_parameter_is_used_as_it_is():
    fixed, width = zfit.Parameter("a", 150.0, floating=False), zfit.Parameter("b", 3.0, 0, 30)
    result = f2f.fit_spectrum(histogram(), resonances=[(fixed, width), (None, None)])
    assert result.resonances[1].m == (150.0, 0.0)
    assert float(width) == result.resonances[1].gamma.value == pytest.approx(7, abs=1.5)
    assert result.resonances[1].signals[0].params["m"] is fixed


@pytest.mark.filterwarnings(CHANCE)
def test_channels_find_together_what_none_shows_alone():
    channels = [
        f2f.Channel(histogram([(120, 5, 0.018, phase)], seed, sigma), resolution=sigma)
        for seed, (phase, sigma) in enumerate([(0, 1), (1, 0), (2, 2), (3, 1), (4, 0), (5, 1.5)])
    ]
    assert [f2f.fit_spectrum([each]).resonances for each in channels] == [()] * 6
    result = f2f.fit_spectrum(channels)
    assert (np.abs(pulls(result, [(120, 5, 0, 0)])) < 3).all()
    assert len(result.resonances[0].n_sym) == 6


@pytest.mark.tensorflow
def test_channels_have_their_own_windows_forms_and_backgrounds():
    rng = np.random.default_rng(2)
    events = reference.draw(lambda x: reference.coherent(x, TWO, reference.turn_on), (60, 120), rng)
    weighted = zfit.Data(events, obs=zfit.Space("x", 60, 120), weights=rng.uniform(1, 3, events.size))
    channels = [f2f.Channel(weighted), f2f.Channel(histogram(), (110, 200), background=3)]
    result = f2f.fit_spectrum(channels)
    assert (np.abs(pulls(result)) < 3).all()
    assert result.resonances[0].n_sym[1] == result.resonances[1].n_asym[0] == (0, 0)
    assert [each.degree for each in result.backgrounds if each.channel == 1] == [3]
    # No stock loss holds both forms.
    lowest, m = float(result.loss.value()), result.resonances[0].signals[0].params["m"]
    for step in (-0.01, 0.01):
        with m.set_value(float(m) + step):
            assert float(result.loss.value()) > lowest


@pytest.mark.tensorflow
def test_a_background_from_the_call_is_each_channel_s_own():
    result = f2f.fit_spectrum(
        [f2f.Channel(histogram(scale=scale)) for scale in (1, 3)], background=f2f.SmoothBackground(WINDOW, 6)
    )
    yields = [result.parameters[f"background yield in channel {index}"].value for index in (0, 1)]
    assert yields[1] / yields[0] == pytest.approx(3, rel=0.03)


@pytest.mark.tensorflow
def test_weights_that_change_across_the_window_fake_nothing():
    counts, edges = histogram([], scale=0.05)
    weights = np.where(edges[1:] < 100, 20.0, 1.0)
    counts = np.where(weights > 1, counts, histogram([])[0])
    space = zfit.Space("x", *WINDOW).with_binning(150)
    assert (
        f2f.fit_spectrum(
            zfit.data.BinnedData.from_tensor(space, weights * counts, weights**2 * counts)
        ).resonances
        == ()
    )


@pytest.mark.filterwarnings(CHANCE)
def test_a_peak_with_no_background_and_one_far_narrower_than_the_search_s_bins():
    rng = np.random.default_rng(1)
    (alone,) = f2f.fit_spectrum(125 + rng.standard_cauchy(5000), (100, 150)).resonances
    assert abs(alone.gamma.value - 2) < 3 * alone.gamma.error < 0.35
    events = np.append(125 + 1e-3 * rng.standard_cauchy(300), rng.uniform(100, 150, 50_000))
    (narrow,) = f2f.fit_spectrum(events, (100, 150)).resonances
    assert abs(narrow.gamma.value - 2e-3) < 3 * narrow.gamma.error < 1e-3


def line(*shape, level=2000, seed=1):
    expected = reference.bin_integrals(lambda x: level + reference.signal(x, *shape), EDGES)
    return np.random.default_rng(seed).poisson(expected), EDGES


def with_hot_bin():
    counts, edges = histogram()
    return counts * np.where(np.arange(150) == 70, 2, 1), edges


@pytest.mark.parametrize(
    ("data", "options", "count", "text"),
    [
        (lambda: line(198, 5, 1e4, 0), {}, 1, "within 2 sigma .* of an edge"),
        (with_hot_bin, {}, 2, "A single bin near 120.* not reported"),
        (histogram, {"resonances": 1}, 1, "another structure near (8|9|14|15).* Leave resonances unset"),
        (histogram, {"resonances": 3}, 3, "The resonance near .* is not significant"),
        (lambda: histogram([(120, 6, 0.4, 1.0), (124, 6, 0.4, 2.5)]), {}, 2, "cannot be told apart"),
        (
            lambda: (np.rint(np.random.default_rng(1).normal(c := histogram()[0], 2 * c**0.5)), EDGES),
            {},
            2,
            "bins scatter",
        ),
        (
            lambda: (histogram([])[0] * (1 + (np.arange(150) % 2) / 10), EDGES),
            {},
            0,
            "No model describes the data",
        ),
        (lambda: (np.array([100, 300, 100]), EDGES[::50]), {}, 0, "search stopped at 0 poles"),
    ],
)
def test_doubts_say_what_is_wrong(data, options, count, text):
    with pytest.warns(f2f.F2FWarning) as issued:
        result = f2f.fit_spectrum(data(), **options)
    assert [str(each.message) for each in issued] == list(result.warnings)
    assert any(re.search(text, each) for each in result.warnings), result.warnings
    assert len(result.resonances) == count


@pytest.mark.filterwarnings(CHANCE)
def test_the_z_with_its_tails(public_data):
    with pytest.warns(f2f.F2FWarning, match="near 91.* lopsided.* radiation"):
        (z,) = f2f.fit_spectrum(f2f.datasets.cms_z_mumu(), (60, 120), resolution=1.3).resonances
    assert z.m.value == pytest.approx(91.188, abs=0.3)  # the muons' scale is good to 0.2%
    assert abs(z.gamma.value - 2.4955) < 2 * z.gamma.error


@pytest.mark.filterwarnings("ignore:The data allow another reading. a resonance near 7")
def test_atlas_s_dileptons_hold_nothing(public_data):
    channels = [f2f.Channel(f2f.datasets.atlas_dilepton(name)) for name in ("ee", "mumu")]
    assert f2f.fit_spectrum(channels).resonances == ()


@pytest.mark.tensorflow
@pytest.mark.filterwarnings(CHANCE, reference.BY_CHANCE)
@pytest.mark.parametrize("kind", ["ours", "zfit's"])
def test_channels_that_take_the_call_s_background_have_a_yield_each(kind):
    def density(x):
        return 400 * np.exp(-x / 200) + reference.signal(x, 125, 6, 1500, -1000)

    rng = np.random.default_rng(4)
    counts = [rng.poisson(scale * reference.bin_integrals(density, EDGES)) for scale in (1, 5)]
    background = f2f.SmoothBackground(WINDOW, 1)
    if kind == "zfit's":
        slope, events = zfit.Parameter("slope", -0.01), zfit.Parameter("events", 1e4)
        background = zfit.pdf.Exponential(slope, zfit.Space("x", *WINDOW), extended=events)
    channels = [f2f.Channel((each, EDGES)) for each in counts]
    result = f2f.fit_spectrum(channels, background=background, resonances=1)

    yields = [each for name, each in result.parameters.items() if "yield" in name]
    true = 400 * 200 * (np.exp(-50 / 200) - np.exp(-200 / 200))
    for (value, error), scale in zip(yields, (1, 5), strict=True):
        assert abs(value - scale * true) < 3 * error < 0.05 * value


def test_tall_peaks_stay_where_they_are_started():
    def density(x):
        peaks = reference.signal(x, 80, 4.4, 2e6, 0) + reference.signal(x, 150, 5.8, 1e7, 0)
        return 9e4 * np.exp(-(x - 125) / 34) + peaks

    counts = reference.bin_integrals(density, EDGES)
    result = f2f.fit_spectrum((counts, EDGES), resonances=[(80, 4), (150, 6)], interference=False)
    found = [(each.m.value, each.gamma.value) for each in result.resonances]
    assert np.ravel(found) == pytest.approx([80, 4.4, 150, 5.8], abs=0.01)
