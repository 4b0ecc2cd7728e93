"""hepstats' tutorials on our PDFs: a peak at 1.2 on an exponential, against a likelihood in NumPy."""

import functools

import iminuit
import numpy as np
import pytest
import zfit
from hepstats.hypotests import ConfidenceInterval, Discovery, UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator, FrequentistCalculator
from hepstats.hypotests.parameters import POI, POIarray
from hepstats.splot import compute_sweights
from scipy import optimize, special

import reference
import zfit_f2f as f2f

# With NumPy 2.3, hepstats' float() of an array of one root is deprecated. With 2.4 it fails.
pytestmark = [
    pytest.mark.tensorflow,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*is deprecated"),
]

WINDOW = (0.1, 3.0)
OBS = zfit.Space("x", *WINDOW)
EDGES = np.linspace(*WINDOW, 59)
M, GAMMA, SIGMA, SLOPE = 1.2, 0.02, 0.1, -2.0
BANDS = {"expected_m2": -2, "expected_m1": -1, "expected": 0, "expected_p1": 1, "expected_p2": 2}
KINDS = ["unbinned", "binned"]


def peak(x):
    return reference.signal(x, M, GAMMA, 1, 0, SIGMA)


def falling(x):
    return SLOPE * np.exp(SLOPE * x) / np.diff(np.exp(SLOPE * np.array(WINDOW)))[0]


EVENTS = reference.draw(lambda x: 20 * peak(x) + 1000 * falling(x), WINDOW, np.random.default_rng(5))
IN_WINDOW = reference.signal_integral(*WINDOW, M, GAMMA, 1, 0, SIGMA)


class ByHand:
    """The extended likelihood in the two yields, and the formulas of Cowan, Cranmer, Gross and Vitells."""

    def __init__(self, kind):
        fine = EDGES if kind == "binned" else np.linspace(*WINDOW, 1001)
        self.in_bins = np.array([reference.bin_integrals(shape, fine) for shape in (peak, falling)])
        if kind == "binned":
            self.data = self.in_bins, np.histogram(EVENTS, EDGES)[0]
        else:
            self.data = np.array([peak(EVENTS), falling(EVENTS)]), np.ones(EVENTS.size)
        self.best = self.fit(self.data)
        self.asimov = self.in_bins, self.fit(self.data, 0).values @ self.in_bins

    def fit(self, data, n_signal=None):
        shapes, counts = data
        minuit = iminuit.Minuit(
            lambda n: n @ [IN_WINDOW, 1] - counts @ np.log(n @ shapes), np.array([n_signal or 0.0, 1000.0])
        )
        minuit.errordef, minuit.tol, minuit.fixed[0] = 0.5, 1e-3, n_signal is not None
        return minuit.migrad()

    def root_q(self, n_signal):
        return np.sqrt(max(2 * (self.fit(self.data, n_signal).fval - self.best.fval), 0))

    def separation(self, n_signal):
        return np.sqrt(2 * (self.fit(self.asimov, n_signal).fval - self.fit(self.asimov, 0).fval))

    def cls(self, n_signal):
        root = self.root_q(n_signal)
        return special.ndtr(-root) / special.ndtr(self.separation(n_signal) - root)

    def limits(self, alpha):
        def band(n):
            needed = special.ndtri(1 - alpha * special.ndtr(n)) + n
            return optimize.brentq(lambda n_signal: self.separation(n_signal) - needed, 1, 100)

        observed = optimize.brentq(lambda n_signal: self.cls(n_signal) - alpha, self.best.values[0], 100)
        return {"observed": observed, **{name: band(n) for name, n in BANDS.items()}}

    def interval(self):
        best = self.best.values[0]
        return [optimize.brentq(lambda n: self.root_q(n) - 1, best, end) for end in (-15, 100)]


by_hand = functools.cache(ByHand)


def model_of(n_asym=0.0, **options):
    signal = f2f.FourierEffectiveSignal(
        M, GAMMA, zfit.Parameter("Nsig", 20, -50, 300, stepsize=10), n_asym, OBS, resolution=SIGMA
    )
    events = zfit.Parameter("Nbkg", 1000, 0, 2000, stepsize=30)
    return f2f.F2FTotalPDF(
        signal, f2f.SmoothBackground(OBS, 1, coeffs=[SLOPE * 1.45], extended=events), **options
    )


@functools.cache
def fitted(kind):
    model, data = model_of(), zfit.Data(EVENTS, obs=OBS)
    if kind == "binned":
        bins = OBS.with_binning(EDGES.size - 1)
        loss = zfit.loss.ExtendedBinnedNLL(model.to_binned(bins), data.to_binned(bins))
    else:
        loss = zfit.loss.ExtendedUnbinnedNLL(model, data)
    return zfit.minimize.Minuit().minimize(loss), model.signals[0].params["n_sym"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_asymptotic_calculator(kind):
    (result, n_signal), exact = fitted(kind), by_hand(kind)
    calculator = AsymptoticCalculator(result, zfit.minimize.Minuit())

    p0, significance = Discovery(calculator, POI(n_signal, 0)).result()
    assert significance == pytest.approx(exact.root_q(0), abs=0.01)
    assert p0 == pytest.approx(special.ndtr(-exact.root_q(0)), rel=0.02)

    grid = POIarray(n_signal, np.linspace(0.0, 70, 21))
    limits = UpperLimit(calculator, grid, POI(n_signal, 0)).upperlimit(alpha=0.05, CLs=True)
    assert limits == pytest.approx(exact.limits(0.05), rel=0.01)

    interval = ConfidenceInterval(calculator, grid).interval(alpha=0.3173)
    assert [interval["lower"], interval["upper"]] == pytest.approx(exact.interval(), abs=0.2)


def own_totals(models, _):
    return [model.create_sampler() for model in models]


@pytest.mark.parametrize(("kind", "options"), [("unbinned", {}), ("binned", {"sampler": own_totals})])
def test_the_calculator_with_toys(kind, options):
    # With these many events the formulas hold, so the toys must agree with them within their own error.
    (result, n_signal), exact = fitted(kind), by_hand(kind)
    n_toys, best, error = 30, exact.best.values[0], exact.best.errors[0]
    np.random.seed(1)  # noqa: NPY002  (hepstats draws the toys' size from it)
    minuit = zfit.minimize.Minuit(tol=0.05, mode=0)  # its fastest, since each toy takes seven fits
    calculator = FrequentistCalculator(result, minuit, n_toys, n_toys, **options)
    grid = POIarray(n_signal, [0, *(best + error * np.array([0.01, 0.7, 1.4, 2.4]))])
    zero = POI(n_signal, 0)

    limit = UpperLimit(calculator, grid, zero).upperlimit(alpha=0.2)
    assert limit["observed"] == pytest.approx(exact.limits(0.2)["observed"], abs=0.6 * error)
    interval = ConfidenceInterval(calculator, grid).interval(alpha=0.3173)
    assert [interval["lower"], interval["upper"]] == pytest.approx(exact.interval(), abs=0.6 * error)
    p0, _ = Discovery(calculator, zero).result()
    chance = special.ndtr(-exact.root_q(0))
    assert p0 == pytest.approx(chance, abs=3 * np.sqrt(chance / n_toys))

    toys = calculator.get_toys_null(grid, grid)
    pulls = np.concatenate([(toys[true].bestfit - true.value) / error for true in grid])
    assert (pulls.mean(), pulls.std()) == pytest.approx((0, 1), abs=0.25)


def test_binned_toys_of_hepstats_default_size_are_warned_of():
    result, _ = fitted("binned")
    with pytest.warns(f2f.F2FWarning, match="takes the number of bins for the number of events"):
        FrequentistCalculator(result, zfit.minimize.Minuit()).sampler()


def test_a_binned_sampler_draws_each_total_about_the_yield_of_its_own_parameters():
    events = zfit.Parameter("events", 400.0)
    sampler = f2f.SmoothBackground(OBS, 0, extended=events).to_binned(5).create_sampler()
    events.set_value(9000)
    totals = [sampler.resample() or float(np.sum(sampler.values())) for _ in range(60)]
    assert np.mean(totals) == pytest.approx(400, abs=8)
    assert np.std(totals) == pytest.approx(20, rel=0.3)


def test_sweights_are_those_of_pivk_and_le_diberder_under_keys_that_say_what_they_are():
    result, _ = fitted("unbinned")
    result.update_params()
    (model,), exact = result.loss.model, by_hand("unbinned")
    weights = compute_sweights(model, result.loss.data[0])

    shapes = np.array([peak(EVENTS) / IN_WINDOW, falling(EVENTS)])
    ratios = shapes / ((exact.best.values * np.array([IN_WINDOW, 1])) @ shapes)
    expected = np.linalg.solve(ratios @ ratios.T, ratios)
    np.testing.assert_allclose(weights[model.signals[0].get_yield()], expected[0], atol=3e-3)
    np.testing.assert_allclose(weights[model.background.get_yield()], expected[1], atol=3e-3)
    assert [key.name.partition("_")[0] for key in weights] == ["Nsig", "Nbkg"]


def test_a_yield_is_named_after_its_pdf_and_the_parts_add_up_with_a_remainder():
    model = model_of(remainder=[0.0, 30.0], name="B")
    labelled = model.signals[0].copy(label="$X(3872)$")
    assert labelled.get_yield().name.startswith("$X(3872)$_yield")
    assert model.get_yield().name.startswith("B_yield")
    x, parts = EDGES[1:-1], model.get_models()
    expected = 20 * peak(x) + 1000 * falling(x) + 30 * (x - 1.55) / 1.45 / 2.9
    np.testing.assert_allclose(sum(part.ext_pdf(x) for part in parts), expected, rtol=1e-6)
    assert parts[1].get_yield() is model.get_models()[1].get_yield()


def test_sweights_of_interference_are_called_meaningless():
    model, data = model_of(zfit.Parameter("Nasym", 1.0, stepsize=10)), zfit.Data(EVENTS, obs=OBS)
    zfit.minimize.Minuit().minimize(zfit.loss.ExtendedUnbinnedNLL(model, data))
    with pytest.warns(f2f.F2FWarning, match="sWeights from this model have no meaning"):
        compute_sweights(model, data)
