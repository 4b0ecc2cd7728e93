"""A template's variations in each form that users give them."""

import hist
import numpy as np
import pytest

import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

WINDOW = (100, 170)
EDGES = np.linspace(*WINDOW, 71)
X = (EDGES[1:] + EDGES[:-1]) / 2
NOMINAL = 9e5 * np.exp(-(X - 100) / 40)
RATIO = 1.02 * np.exp(-0.025 * ((X - 125) / 20) ** 2)
OTHER = NOMINAL * RATIO, EDGES


def template(variation, **options):
    return f2f.TemplateBackground((NOMINAL, EDGES), WINDOW, variations={"generator": variation}, **options)


def ratio_at(pdf, shift):
    nominal = np.asarray(pdf.ext_pdf(X))
    with pdf.params["generator"].set_value(shift):
        return np.asarray(pdf.ext_pdf(X)) / nominal


def as_hist(counts, edges):
    histogram = hist.Hist.new.Var(edges).Double()
    histogram.view()[:] = counts.round()
    return histogram


@pytest.mark.parametrize(
    ("variation", "side"),
    [(OTHER, 1), (list(OTHER), 1), (as_hist(*OTHER), 1), ((None, OTHER), 1), ((OTHER, None), -1)],
)
def test_one_side_is_mirrored(variation, side):
    pdf = template(variation)
    np.testing.assert_allclose(ratio_at(pdf, side), RATIO, rtol=1e-3)
    np.testing.assert_allclose(ratio_at(pdf, -side), 1 / RATIO, rtol=1e-3)


def test_one_sample_of_events_is_mirrored_also_in_chunks():
    events = np.random.default_rng(1).uniform(*WINDOW, 30_000)
    for variation in events[:24_000], iter(np.split(events[:24_000], 3)):
        pdf = f2f.TemplateBackground(iter([events[:20_000]]), WINDOW, variations={"generator": variation})
        assert ratio_at(pdf, -1).mean() == pytest.approx(1 / 1.2, rel=0.01)


def test_sides_that_are_the_same_leave_no_false_signal():
    with pytest.warns(f2f.F2FWarning, match="Both sides of the variation 'generator' are the same"):
        pdf = template((OTHER, OTHER))
    data = OTHER[0] / 1000, EDGES  # the variation at one sigma, and no signal
    rigid = f2f.TemplateBackground((NOMINAL, EDGES), WINDOW)
    options = {"resolution": 1.2, "interference": False, "progress": False}
    assert f2f.scan(data, rigid, [125], [10], **options).significance.item() > 2
    assert f2f.scan(data, pdf, [125], [10], **options).significance.item() < 1


def test_sides_that_are_nearly_the_same_are_doubted_in_every_fit():
    with pytest.warns(f2f.F2FWarning, match="'generator' change the spectrum in much the same way"):
        pdf = template((OTHER, (NOMINAL * RATIO**1.1, EDGES)))
    with pytest.warns(f2f.F2FWarning, match="in much the same way"):
        result = f2f.scan((NOMINAL / 1000, EDGES), pdf, [125], [10], progress=False)
    assert "in much the same way" in result.warnings[0]


@pytest.mark.parametrize("seed", range(5))
def test_sides_that_share_only_the_nominal_s_noise_are_not(seed):
    nominal, down, up = np.random.default_rng(seed).poisson(NOMINAL / 100, (3, X.size))
    pdf = f2f.TemplateBackground((nominal, EDGES), WINDOW, variations={"idle": ((down, EDGES), (up, EDGES))})
    assert pdf._warnings == []


@pytest.mark.parametrize(
    ("variation", "cause"),
    [
        ((NOMINAL / 5000, NOMINAL / 4000), r"one number for each bin of mc.*\(counts, edges\)"),
        (NOMINAL / 5000, "one number for each bin of mc"),
        ((0.95, 1.05), r"one simulation, or a pair \(down, up\)"),
        ((None, None), "one simulation, or a pair"),
        ((OTHER, OTHER, OTHER), "one simulation, or a pair"),
    ],
)
def test_what_is_no_variation_is_refused(variation, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        template(variation)
