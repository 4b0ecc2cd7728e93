import numpy as np
import pytest
import zfit
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

WINDOW = reference.PAPER_WINDOW
OBS = zfit.Space("mass", *WINDOW)
X = np.linspace(*WINDOW, 601)
EXPONENTIAL = stats.truncexpon(b=150 / 200, loc=50, scale=200)


def total(n_sym, n_asym, gamma=10, sigma=3, events=1e4, **options):
    signal = f2f.FourierEffectiveSignal(125, gamma, n_sym, n_asym, OBS, resolution=sigma)
    return f2f.F2FTotalPDF(signal, zfit.pdf.Exponential(-1 / 200, OBS, extended=events), **options)


def exact(x, n_sym, n_asym, gamma=10, sigma=3, events=1e4):
    return events * EXPONENTIAL.pdf(x) + reference.signal(x, 125, gamma, n_sym, n_asym, sigma)


def exact_cdf(low, high, *shape):
    nodes, weights = reference.nodes_around(low, high, 125, 0.01, n_even=3000)
    masses = weights * exact(nodes, *shape)
    return lambda x: np.interp(x, nodes, (np.cumsum(masses) - masses / 2) / masses.sum())


@settings(max_examples=12)
@given(st.floats(-900, 5000), st.floats(-500, 500))
def test_it_is_the_sum_of_its_parts_and_integrates_to_its_yield(n_sym, n_asym):
    model = total(n_sym, n_asym)
    events = 1e4 + reference.signal_integral(*WINDOW, 125, 10, n_sym, n_asym, 3)
    np.testing.assert_allclose(model.ext_pdf(X), exact(X, n_sym, n_asym), rtol=1e-7)
    np.testing.assert_allclose(model.pdf(X), exact(X, n_sym, n_asym) / events, rtol=1e-7)
    assert float(model.get_yield().value()) == pytest.approx(events, rel=1e-9)


@pytest.mark.parametrize(("gamma", "sigma"), [(0.25, 0), (1e-4, 0), (0, 0.01), (0, 3)])
@pytest.mark.parametrize("events", [0, 1e4])
def test_a_narrow_or_background_free_peak_is_physical_and_pays_nothing(gamma, sigma, events):
    model = total(6000, 0, gamma, sigma, events)
    expected = events + reference.signal_integral(*WINDOW, 125, gamma, 6000, 0, sigma)
    assert model.is_physical
    assert float(model.get_yield().value()) == pytest.approx(expected, rel=1e-8)


def test_several_signals_and_a_remainder_add_up():
    shapes = [(90, 4, -100, 50, 2), (160, 12, 300, -200, 0)]
    signals = [f2f.FourierEffectiveSignal(*shape[:4], WINDOW, resolution=shape[4]) for shape in shapes]
    background = zfit.pdf.Chebyshev(OBS, [0.2], extended=1e4)
    model = f2f.F2FTotalPDF(signals, background, remainder=[300, -100, 40])

    def density(x):
        t = (x - 125) / 75
        smooth = 1e4 * (1 + 0.2 * t) + 300 - 100 * t + 40 * (3 * t**2 - 1) / 2
        return smooth / 150 + sum(reference.signal(x, *shape) for shape in shapes)

    edges = np.linspace(*WINDOW, 101)
    counts = reference.bin_integrals(density, edges)
    np.testing.assert_allclose(model.ext_pdf(X), density(X), rtol=1e-8)
    np.testing.assert_allclose(model.to_binned(100).counts(), counts, rtol=1e-8)
    np.testing.assert_allclose(model.to_binned(100).rel_counts(), counts / counts.sum(), rtol=1e-8)
    np.testing.assert_allclose(model.ext_integrate((edges[7], edges[60])), counts[7:60].sum(), rtol=1e-8)
    assert model.obs == ("mass",)
    assert (model.signals, model.background) == (tuple(signals), background)


def test_bins_over_part_of_the_window_hold_their_own_events():
    edges = np.array([100, 110, 113, 124, 130, 150.0])
    binned = total(-500, 200).to_binned(
        zfit.Space("mass", binning=zfit.binned.VariableBinning(edges, name="mass"))
    )
    counts = reference.bin_integrals(lambda x: exact(x, -500, 200), edges, order=30)
    np.testing.assert_allclose(binned.counts(), counts, rtol=1e-8)
    assert float(binned.get_yield().value()) == pytest.approx(counts.sum())


@pytest.mark.filterwarnings("ignore:Flow currently not fully supported")
def test_a_stepped_background_keeps_its_bin_contents():
    space = OBS.with_binning(7)
    steps = np.array([900, 400, 1500, 700, 1000, 300, 800.0])
    template = zfit.pdf.HistogramPDF(zfit.data.BinnedData.from_tensor(space, steps), extended=True)
    model = f2f.F2FTotalPDF(f2f.FourierEffectiveSignal(125, 10, 50, 0, OBS), template.to_unbinned())
    peak = reference.bin_integrals(lambda x: reference.signal(x, 125, 10, 50, 0), np.linspace(*WINDOW, 8), 60)
    np.testing.assert_allclose(model.to_binned(space).counts(), steps + peak, rtol=1e-8)


@pytest.mark.parametrize(
    "shape", [(-1200, 0, 10, 3), (0, 1500, 10, 3), (-20, 0, 0.2, 0), (3000, 0, 0.1, 0.2)]
)
def test_samples_follow_dips_steps_and_narrow_peaks(shape):
    events = total(*shape).sample(200_000).value()[:, 0].numpy()
    assert stats.kstest(events, exact_cdf(*WINDOW, *shape)).pvalue > 1e-3
    near = (125 - shape[2], 125 + shape[2])
    assert (
        stats.kstest(events[(events > near[0]) & (events < near[1])], exact_cdf(*near, *shape)).pvalue > 1e-3
    )


@pytest.mark.parametrize("limits", [WINDOW, (110.0, 130.0)])
def test_a_sampler_draws_a_poisson_number_of_events_within_its_limits(limits):
    sampler = total(-100, 50, events=1000).create_sampler(limits=zfit.Space("mass", *limits))
    sizes = []
    for _ in range(150):
        sampler.resample()
        sizes.append(int(sampler.num_entries))
    nodes, weights = reference.nodes_around(*limits, 125, 1)
    expected = weights @ exact(nodes, -100, 50, events=1000)
    assert np.mean(sizes) == pytest.approx(expected, abs=4 * np.sqrt(expected / 150))
    assert np.var(sizes) == pytest.approx(expected, rel=0.45)
    assert limits[0] <= np.min(sampler.value()) <= np.max(sampler.value()) <= limits[1]


def test_a_negative_density_is_never_sampled():
    with pytest.raises(ValueError, match="density is negative"):
        total(-5000, 0).sample(10)
    with pytest.raises(ValueError, match="density is negative"):
        f2f.FourierEffectiveSignal(125, 10, 10, 500, OBS).sample(10)


@settings(max_examples=12)
@given(st.floats(-1e4, 1e4), st.floats(-1e4, 1e4), st.floats(0.01, 50), st.sampled_from([0, 0.05, 3]))
def test_it_knows_when_the_sum_is_negative_and_is_not_negative_itself(n_sym, n_asym, gamma, sigma):
    model = total(n_sym, n_asym, gamma, sigma)
    x = np.clip(np.append(X, 125 + np.hypot(gamma, sigma) * np.linspace(-10, 10, 4001)), *WINDOW)
    lowest = (exact(x, n_sym, n_asym, gamma, sigma) / exact(x, 0, 0)).min()
    assert np.min(model.ext_pdf(x)) > 0 or abs(lowest) < 1e-3
    assert model.is_physical == (lowest > 0) or abs(lowest) < 1e-3


def test_copies_share_parameters_and_take_changes():
    n_sym = zfit.Parameter("n_sym", 100.0)
    model = total(n_sym, 50, remainder=[0.0], name="total", label="Total")
    printed = f2f.PublishedEffectiveSignal(125, 10, n_sym, 0, OBS, c0=1, n_modes=20, a=[0.1])
    explicit = f2f.ExplicitInterferencePDF(125, 10, 1, n_sym, model.background, resolution=2)
    originals = [model, model.signals[0], printed, explicit, f2f.SmoothBackground(OBS, 2)]
    copies = [pdf.copy() for pdf in originals]
    n_sym.set_value(300)
    for original, copy in zip(originals, copies, strict=True):
        assert (type(copy), copy.name, copy.label) == (type(original), original.name, original.label)
        assert copy.get_params() == original.get_params()
        np.testing.assert_array_equal(copy.ext_pdf(X), original.ext_pdf(X))
    np.testing.assert_allclose(
        model.signals[0].copy(gamma=5).ext_pdf(X), reference.signal(X, 125, 5, 300, 50, 3), atol=1e-6
    )


def test_bad_arguments_are_named():
    signal, background = f2f.FourierEffectiveSignal(125, 10, 1, 1, OBS), f2f.SmoothBackground(OBS, 1)
    cases = [
        ((signal, zfit.pdf.Exponential(-0.01, OBS)), ValueError, "background must be extended"),
        ((signal, f2f.SmoothBackground((50, 190), 1)), ValueError, "share one window"),
        ((signal, f2f.SmoothBackground(zfit.Space("pt", *WINDOW), 1)), ValueError, "observable"),
        ((signal, zfit.pdf.Exponential(-0.01, OBS, norm=(60, 90), extended=5)), ValueError, "norm"),
        ((signal, background.to_binned(5)), TypeError, "unbinned"),
        ((signal, np.ones(3)), TypeError, "background must be a zfit PDF"),
        ((background, background), TypeError, "signal must be"),
        (([], background), ValueError, "empty list"),
    ]
    for arguments, error, message in cases:
        with pytest.raises(error, match=message):
            f2f.F2FTotalPDF(*arguments)
    with pytest.raises(TypeError, match="remainder must be a sequence"):
        f2f.F2FTotalPDF(signal, background, remainder=2)
