"""Parts that do not interfere, against spectra that are folded with nothing from the package."""

import pickle

import hist
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import lazy_zfit as zfit
import reference
import zfit_f2f as f2f
from zfit_f2f._data.forms import Histogram
from zfit_f2f._model.histogram_shape import exact_shape, simulated_shape

M, GAMMA, SIGMA = 500.0, 16.0, 4.0
WINDOW = 400.0, 640.0
EDGES = np.linspace(*WINDOW, 121)
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2
MEAN, WIDTH, N_REFLECTED = 488.0, 7.0, 8000.0
OPTIONS = {"resolution": SIGMA}


def interfering(phase=1.0, n_signal=6000.0, efficiency=np.ones_like):
    """The expected counts of a resonance that interferes with an exponential."""

    def true(x):
        density = reference.explicit_unsmeared(x, M, GAMMA, phase, n_signal, lambda x: 700 * np.exp(-x / 400))
        return efficiency(x) * density

    return reference.folded(true, (350, 700), EDGES, reference.gaussian_cdf(SIGMA), M, GAMMA / 2)


def gaussian(edges=EDGES, mean=MEAN, width=WIDTH):
    return np.diff(special.ndtr((edges - mean) / width)), edges


def simulated(size, seed=0, bins=240):
    return np.histogram(np.random.default_rng(seed).normal(MEAN, WIDTH, size), bins, WINDOW)


WITHOUT = interfering()
REFLECTED = N_REFLECTED * gaussian()[0]
DATA = WITHOUT + REFLECTED, EDGES


def assert_true_pole(resonance, errors=0.15):
    assert resonance.m.value == pytest.approx(M, abs=errors * resonance.m.error)
    assert resonance.gamma.value == pytest.approx(GAMMA, abs=errors * resonance.gamma.error)


def fit(data=DATA, background=2, **options):
    return f2f.fit(data, background, envelope=True, **OPTIONS, **options)


@pytest.mark.parametrize("phase", [0, 1.5, 3, 4.5])
@pytest.mark.parametrize(("mean", "width"), [(MEAN, WIDTH), (M + 1, 1.5)])
def test_a_reflection_biases_nothing_and_fakes_nothing(phase, mean, width):
    data = interfering(phase) + N_REFLECTED * gaussian(EDGES, mean, width)[0], EDGES
    shape = gaussian(np.linspace(390.3, 655.1, 402), mean, width)  # both edges of the window cut a bin
    result = f2f.fit_spectrum(data, incoherent=shape, **OPTIONS)
    (resonance,) = result.resonances
    assert_true_pole(resonance)
    assert_true_pole(fit(data, incoherent=shape))
    assert result.parameters["incoherent 0 yield"].value == pytest.approx(N_REFLECTED, rel=0.01)

    x = mean + width * np.linspace(-2, 2, 9)
    curves = result.curves(x)
    assert curves["incoherent 0"] == pytest.approx(N_REFLECTED * stats.norm.pdf(x, mean, width), rel=0.02)


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
def test_the_errors_cover_the_noise_of_a_small_simulation():
    rng = np.random.default_rng(5)
    pulls = []
    for seed in range(40):
        shape = simulated(1500, seed)
        # With so many data, much of the error comes from the simulation.
        data = rng.poisson(5 * DATA[0]), EDGES
        result = f2f.fit(data, 2, envelope=True, incoherent=shape, m=(490, 510), **OPTIONS)
        pulls.append(
            [(result.m.value - M) / result.m.error, (result.gamma.value - GAMMA) / result.gamma.error]
        )
    assert np.abs(np.mean(pulls, axis=0)).max() < 0.5
    assert np.std(pulls, axis=0) == pytest.approx(1, abs=0.33)
    assert result.breakdown("m")["simulation"] > 0.4 * result.m.error


def weighted_hist():
    rng = np.random.default_rng(1)
    events = rng.normal(MEAN, WIDTH, 400_000)
    return hist.Hist.new.Reg(200, 380, 660).Weight().fill(events, weight=rng.uniform(-0.02, 0.1, events.size))


def uneven_density():
    edges = np.concatenate([np.arange(400.0, 490), np.arange(490.0, 641, 2)])
    return gaussian(edges)[0] / np.diff(edges), edges


FORMS = {
    "lists": lambda: [array.tolist() for array in simulated(400_000)],
    "in a list": lambda: [simulated(400_000)],
    "weighted": weighted_hist,
    "a density in uneven bins": uneven_density,
    "with flow bins": lambda: gaussian(np.array([-np.inf, *EDGES, np.inf])),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_histogram(form):
    assert_true_pole(fit(incoherent=FORMS[form]()), errors=0.4)


@pytest.mark.parametrize("container", [list, tuple])
def test_two_parts_are_no_pair_of_counts_and_edges(container):
    second = gaussian(EDGES, 580, 4)
    result = fit((DATA[0] + 900 * second[0], EDGES), incoherent=container([gaussian(), second]))
    yields = [result.parameters[f"incoherent {number} yield"].value for number in (0, 1)]
    assert yields == pytest.approx([N_REFLECTED, 900], rel=0.01)


def test_events_points_and_an_excluded_stretch():
    shape = gaussian()
    assert_true_pole(fit(incoherent=shape, exclude=(470, 480)))
    points = f2f.Points(CENTRES, DATA[0] / 2, np.sqrt(DATA[0]) / 2, widths=2.0)
    (resonance,) = f2f.fit_spectrum(points, incoherent=shape, **OPTIONS).resonances
    assert_true_pole(resonance, errors=0.3)

    rng = np.random.default_rng(2)
    events = reference.draw(lambda x: np.interp(x, CENTRES, WITHOUT / 2), WINDOW, rng)
    events = np.append(events, rng.normal(MEAN, WIDTH, int(N_REFLECTED)))
    assert_true_pole(fit(events, obs=WINDOW, incoherent=simulated(100_000)), errors=3)


def test_each_channel_has_its_own_yield_or_none():
    channels = [
        f2f.Channel(DATA),
        f2f.Channel((WITHOUT + REFLECTED / 4, EDGES)),
        f2f.Channel((interfering(3), EDGES), incoherent=[]),
    ]
    result = f2f.fit_spectrum(channels, incoherent=gaussian(), **OPTIONS)
    yields = [estimate.value for name, estimate in result.parameters.items() if name.startswith("incoherent")]
    assert yields == pytest.approx([N_REFLECTED, N_REFLECTED / 4], rel=0.02)
    again = f2f.fit_spectrum(result.asimov(), incoherent=gaussian(), **OPTIONS)
    assert_true_pole(*again.resonances)


def detectors():
    true_edges = np.linspace(370, 670, 601)
    matrix = reference.chances((true_edges[1:] + true_edges[:-1]) / 2, EDGES, reference.gaussian_cdf(SIGMA))
    return {"matrix": f2f.Response(matrix, true_edges, EDGES), "gaussian": SIGMA}


def fit_through(detector):
    table = [300, 800], [0.1, 1.0]
    counts = interfering(efficiency=lambda x: np.interp(x, *table)) + REFLECTED
    return f2f.fit(
        (counts, EDGES),
        2,
        envelope=True,
        factor=table,
        resolution=detectors()[detector],
        incoherent=gaussian(),
    )


@pytest.mark.parametrize("detector", ["matrix", "gaussian"])
def test_no_factor_or_response_acts_on_a_part(detector):
    result = fit_through(detector)
    assert_true_pole(result)
    assert result.parameters["incoherent 0 yield"].value == pytest.approx(N_REFLECTED, rel=0.01)


@pytest.mark.parametrize("level", [0, 40])
def test_with_no_background(level):
    peak = reference.bin_integrals(lambda x: reference.signal(x, M, GAMMA, 9000, 0, SIGMA), EDGES)
    parts = [gaussian(), (np.full(120, 0.5), EDGES)][: 2 if level else 1]
    data = peak + REFLECTED + level, EDGES
    result = f2f.fit_spectrum(data, background=False, interference=False, incoherent=parts, **OPTIONS)
    assert_true_pole(*result.resonances)


def test_a_scan_finds_no_resonance_in_a_reflection():
    smooth = interfering(n_signal=1e-12)
    masses = np.arange(470.0, 510, 4)
    options = {"progress": False, **OPTIONS}
    result = f2f.scan((smooth + REFLECTED, EDGES), 1, masses, [GAMMA], incoherent=gaussian(), **options)
    assert result.q.max() < 0.01

    # For a plain peak, the limit follows from the Fisher information of the four linear shapes.
    result = f2f.scan(
        (smooth + REFLECTED, EDGES), 1, [M], [GAMMA], incoherent=gaussian(), interference=False, **options
    )
    peak = reference.bin_integrals(lambda x: reference.signal(x, M, GAMMA, 1, 0, SIGMA), EDGES)
    jacobian = np.array([peak, gaussian()[0], smooth, smooth * (CENTRES - M)]) / np.sqrt(smooth + REFLECTED)
    error = np.sqrt(np.linalg.inv(jacobian @ jacobian.T)[0, 0])
    assert result.n_sym_error.item() == pytest.approx(error, rel=0.01)


def test_a_channel_with_no_events_adds_nothing_to_a_scan():
    options = {"incoherent": gaussian(), "progress": False, **OPTIONS}
    channels = [f2f.Channel(DATA), f2f.Channel((np.zeros(120), EDGES))]
    with pytest.warns(f2f.F2FWarning, match="no events|too few events"):
        both = f2f.scan(channels, 2, [M], [GAMMA], **options)
    assert both.q == pytest.approx(f2f.scan(DATA, 2, [M], [GAMMA], **options).q, rel=1e-3)


def test_a_figure_draws_the_part():
    lines = f2f.plot.fit(fit(incoherent=gaussian())).axes[0].get_lines()
    (line,) = (line for line in lines if line.get_label() == "Incoherent 0")
    x, events_per_bin = line.get_data()
    assert events_per_bin == pytest.approx(2 * N_REFLECTED * stats.norm.pdf(x, MEAN, WIDTH), abs=5)


def test_solutions_leave_the_part_out_of_the_amplitude():
    solutions = f2f.fit_spectrum(DATA, incoherent=gaussian(), **OPTIONS).solutions()
    true = min(solutions, key=lambda solution: abs(solution.n_signal[0].value - 6000))
    assert true.n_signal[0].value == pytest.approx(6000, rel=0.02)
    assert true.phase[0].value == pytest.approx(1.0, abs=0.02)


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"resonances": [f2f.Propagator([f2f.PhaseSpace(100, 100)])]}, "holds a Propagator"),
        ({"background": 2, "cusps": f2f.PhaseSpace(290, 290)}, "has cusps"),
    ],
)
def test_solutions_refuse_what_is_no_sum_of_simple_poles(options, cause):
    result = f2f.fit_spectrum((WITHOUT, EDGES), **options, **OPTIONS)
    with pytest.raises(ValueError, match=cause):
        result.solutions()


def test_refits_and_copies_keep_the_part():
    result = pickle.loads(pickle.dumps(fit(incoherent=gaussian())))
    for variation in result.stability().variations:
        assert_true_pole(variation, errors=0.3)


def test_warnings_about_a_part():
    counts, edges = simulated(5000)
    with pytest.warns(f2f.F2FWarning, match="errors leave out its noise"):
        fit((WITHOUT + REFLECTED / 10, EDGES), incoherent=(counts / 7, edges))
    coarse = gaussian(np.linspace(*WINDOW, 13), 590, 2)
    with pytest.warns(f2f.F2FWarning, match="one bin from 580 to 600") as record:
        fit((WITHOUT + 100 * gaussian(EDGES, 590, 5)[0], EDGES), incoherent=coarse)
    assert len(record) == 1


@pytest.mark.parametrize("size", [None, 30_000])
@pytest.mark.parametrize("seed", range(3))
def test_a_part_that_the_background_can_imitate_is_warned_of(size, seed):
    rng = np.random.default_rng(seed)
    shape = np.exp(-CENTRES / 400)
    if size:
        shape = rng.poisson(size * shape / shape.sum())
    with pytest.warns(f2f.F2FWarning) as record:
        f2f.fit_spectrum((rng.poisson(DATA[0]), EDGES), incoherent=[gaussian(), (shape, EDGES)], **OPTIONS)
    sentences = " ".join(str(warning.message) for warning in record)
    assert "cannot tell incoherent 1" in sentences
    assert "incoherent 0" not in sentences


def negative_with_variances():
    histogram = hist.Hist.new.Reg(120, *WINDOW).Weight()
    histogram.fill(np.repeat(CENTRES, 100), weight=np.repeat(np.where(CENTRES < 420, -1, 1), 100))
    return histogram


SHAPE = gaussian()[0]
REFUSED = {
    "negative": ((-SHAPE, EDGES), ValueError, "incoherent has negative counts"),
    "negative weights": (negative_with_variances(), ValueError, "incoherent is negative between 400"),
    "empty": ((0 * SHAPE, EDGES), ValueError, "incoherent has no events"),
    "another unit": ((SHAPE, EDGES / 1e3), ValueError, r"window \(400, 640\).*same unit"),
    "a part of the window": ((SHAPE[10:], EDGES[10:]), ValueError, "beyond the bins of incoherent"),
    "not finite": ((SHAPE * np.nan, EDGES), ValueError, "counts of incoherent.*not finite"),
    "too few edges": ((SHAPE, CENTRES), ValueError, "one more edge"),
    "events": (CENTRES, TypeError, "incoherent must be.*numpy.histogram"),
    "a function": (np.exp, TypeError, "incoherent must be"),
    "in a list": ([gaussian(), "text"], TypeError, r"incoherent\[1\] must be"),
    "twice": ([gaussian()] * 2, ValueError, r"incoherent\[1\] repeats"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_bad_input(case):
    argument, error, message = REFUSED[case]
    with pytest.raises(error, match=message):
        fit(incoherent=argument)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.sampled_from([0, 0, 1, 3, 50, 10**6]), min_size=1, max_size=30).filter(any), st.booleans())
def test_a_shape_is_never_negative_and_holds_its_events(counts, is_exact):
    counts = np.array(counts, float)
    edges = np.arange(counts.size + 1.0) ** 1.3
    histogram = Histogram(counts, counts, edges)
    shape = exact_shape(histogram) if is_exact else simulated_shape(histogram, "part")[0]
    components = shape.cumulative().derivative()
    assert components(np.linspace(0, edges[-1], 999)).sum(axis=1).min() > -1e-9 * counts.max()
    contents = reference.bin_integrals(lambda x: components(x).sum(axis=-1), edges)
    assert contents.sum() == pytest.approx(counts.sum())
    # The sum of the deviations up to any edge is within a few errors of the simulation.
    allowed = 1e-6 if is_exact else 4 * np.sqrt(np.cumsum(counts + contents) + 1)
    assert (np.abs(np.cumsum(contents - counts)) < allowed).all()


@pytest.mark.tensorflow
@pytest.mark.filterwarnings("ignore:Name cannot be empty")  # zfit's PDFs warn about themselves
class TestWithZfit:
    @pytest.fixture
    def obs(self):
        return zfit.Space("mass", *WINDOW)

    @pytest.mark.parametrize("detector", ["matrix", "gaussian"])
    @pytest.mark.filterwarnings("ignore:.*EXPERIMENTAL")
    def test_the_model_is_the_truth_and_can_be_stored(self, detector):
        model = fit_through(detector).model
        loaded = f2f.F2FTotalPDF.from_json(model.to_json())
        counts = interfering(efficiency=lambda x: np.interp(x, [300, 800], [0.1, 1.0])) + REFLECTED
        for pdf in model, loaded:
            in_bins = reference.bin_integrals(
                lambda x, pdf=pdf: np.reshape(pdf.ext_pdf(x.ravel()), x.shape), EDGES
            )
            assert in_bins == pytest.approx(counts, rel=3e-3)

    def test_the_loss_has_the_minimum_of_the_fit(self):
        result = fit(incoherent=simulated(3000))
        parameters = list(result.loss.get_params())
        gradient = np.array(result.loss.gradient(parameters, numgrad=False))
        assert np.abs(gradient * [float(parameter.stepsize) for parameter in parameters]).max() < 0.02

    def test_a_floating_shape_does_not_take_the_place_of_the_resonance(self, obs):
        mean = zfit.Parameter("mean", MEAN - 1, *WINDOW)
        pdf = zfit.pdf.Gauss(mean, WIDTH, obs)
        assert_true_pole(fit(incoherent=pdf))
        assert float(mean) == pytest.approx(MEAN, abs=0.1)
        assert_true_pole(*f2f.fit_spectrum(DATA, incoherent=pdf, **OPTIONS).resonances)

    def test_a_second_minimum_is_warned_of(self, obs):
        """A larger Gaussian with a dip in it describes these data too."""
        width = zfit.Parameter("width", WIDTH, 1, 30)
        pdf = zfit.pdf.Gauss(zfit.Parameter("mean", MEAN, *WINDOW), width, obs)
        data = (interfering(np.pi, 3000) + REFLECTED) / 4, EDGES
        with pytest.warns(f2f.F2FWarning, match="another shape of an incoherent part"):
            assert_true_pole(fit(data, incoherent=pdf))

    def test_a_known_yield(self, obs):
        events = zfit.Parameter("events", 100.0)
        constraint = zfit.constraint.GaussianConstraint(events, N_REFLECTED, sigma=20.0)
        pdf = zfit.pdf.Gauss(MEAN, WIDTH, obs, extended=events)
        constrained = fit(incoherent=pdf, constraints=constraint)
        assert_true_pole(constrained)
        assert constrained.parameters["incoherent 0 yield"].error == pytest.approx(20, rel=0.02)

        fixed = zfit.pdf.Gauss(MEAN, WIDTH, obs, extended=N_REFLECTED)
        result = fit([f2f.Channel(DATA), f2f.Channel((interfering(3) + REFLECTED, EDGES))], incoherent=fixed)
        assert_true_pole(result)
        assert not any("incoherent" in name for name in result.parameters)

    def test_a_template_with_a_variation(self, obs):
        events = np.random.default_rng(3).normal(MEAN + 1, WIDTH, 300_000)
        with pytest.warns(f2f.F2FWarning, match="no events"):
            template = f2f.TemplateBackground(events, obs, variations={"shift": (events - 1, events + 1)})
        result = fit(incoherent=template)
        assert_true_pole(result, errors=1)
        assert -1.1 < result.parameters["shift"].value < -0.3

    def test_a_peak_in_the_background_is_warned_of(self, obs):
        def background():
            peak = zfit.pdf.Gauss(MEAN, WIDTH, obs, extended=N_REFLECTED)
            return zfit.pdf.SumPDF([f2f.SmoothBackground(obs, 1, extended=zfit.Parameter("n", 4e4)), peak])

        for call in (
            lambda: fit(background=background()),
            lambda: f2f.fit_spectrum(DATA, background=background(), resonances=1, **OPTIONS),
            lambda: f2f.scan(DATA, background(), [M], [GAMMA], envelope=True, progress=False, **OPTIONS),
        ):
            with pytest.warns(f2f.F2FWarning) as record:
                call()
            assert any("peak of its own near 48" in str(warning.message) for warning in record)

    @pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
    @pytest.mark.parametrize(
        "density", [lambda x: special.expit((x - 430) / 8) * np.exp(-x / 90), stats.norm(510, 70).pdf]
    )
    def test_a_turn_on_or_a_broad_hump_is_not(self, obs, density):
        shape = reference.bin_integrals(density, EDGES)
        counts = 1e5 * shape / shape.sum()
        template = f2f.TemplateBackground((np.random.default_rng(4).poisson(counts), EDGES), obs)
        peak = reference.bin_integrals(lambda x: reference.signal(x, M, GAMMA, 3000, 0, SIGMA), EDGES)
        assert "incoherent" not in " ".join(fit((counts + peak, EDGES), template).warnings)

    def test_bad_pdfs(self, obs):
        for pdf, message in (
            (
                zfit.pdf.Gauss(MEAN, WIDTH, zfit.Space("mass", 400, 700)),
                r"incoherent is defined on \(400, 700\)",
            ),
            (zfit.pdf.Gauss(MEAN, WIDTH, zfit.Space("other", *WINDOW)), "incoherent is in the observable"),
            (zfit.pdf.Chebyshev(obs, [2.0]), "incoherent must be finite and non-negative"),
            (zfit.pdf.Gauss(MEAN, WIDTH, obs, extended=-5.0), "incoherent has the yield -5"),
        ):
            with pytest.raises(ValueError, match=message):
                fit(obs=obs, incoherent=pdf)

    @pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
    def test_a_toy_study_takes_the_options_and_its_checkpoint_notices_them(self, tmp_path):
        truth = fit(incoherent=gaussian()).model
        options = {"seed": 1, "envelope": True, "progress": False, "checkpoint": tmp_path / "toys", **OPTIONS}
        study = f2f.toy_study(truth, 2, 3, incoherent=gaussian(), **options)
        assert np.abs(study.m - M).max() < 4 * study.m_error.min()
        with pytest.raises(ValueError, match="other settings: incoherent"):
            f2f.toy_study(truth, 2, 3, incoherent=gaussian(mean=MEAN + 0.1), **options)
        with pytest.raises(ValueError, match=r"other settings: .*cusps"):
            f2f.toy_study(truth, 2, 3, incoherent=gaussian(), cusps=f2f.PhaseSpace(290, 290), **options)
