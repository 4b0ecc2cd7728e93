"""Limits where events are few: against Poisson's law, and against the formulas where those hold."""

import concurrent.futures

import numpy as np
import pytest
from scipy import optimize, special, stats

import lazy_zfit as zfit
import zfit_f2f as f2f
from zfit_f2f._api import strength_limits

pytestmark = pytest.mark.filterwarnings("ignore:At .* points.*too few events", "ignore:Even the best point")

WINDOW, EDGES, FIVE = (50, 200), np.linspace(50, 200, 76), np.linspace(50, 200, 6)
STEEP = np.random.default_rng(1).poisson(3e4 * np.exp((50 - EDGES[1:]) / 4))
NONE_SEEN = np.log(20)


def scan(data, background, m=125, **options):
    options = {"resolution": 2, "interference": False, "progress": False} | options
    return f2f.scan(data, background, [m], [0], **options)


def all_six(limits):
    return np.append(limits.observed, limits.expected)


def poisson_limit(observed, background):
    def excess(s):
        return stats.poisson.cdf(observed, background + s) / stats.poisson.cdf(observed, background) - 0.05

    return optimize.brentq(excess, 0, 1000)


def efficiency(error):
    parameter = zfit.Parameter("efficiency", 1.0)
    return {
        "factor": parameter,
        "constraints": zfit.constraint.GaussianConstraint(parameter, 1.0, sigma=error),
    }


@pytest.mark.tensorflow
@pytest.mark.parametrize(
    ("observed", "background"), [(0, 0.02), (0, 3), (1, 0.5), (5, 2), (20, 25), (500, 3)]
)
def test_limits_from_toys_are_poisson_s(observed, background):
    counts = np.full(5, float(round(background) + 1))
    counts[2] = observed
    known = f2f.SmoothBackground(WINDOW, 0, extended=5.0 * background)
    limits = scan((counts, FIVE), known).limits(n_toys=4000, seed=1)
    assert limits.sparse.all()
    exact = poisson_limit(observed, background)
    assert limits.observed.item() == pytest.approx(exact, abs=0.08 * exact**0.5 if observed else 0.003)
    typical = stats.poisson.ppf(special.ndtr([-1, 0, 1]), background)
    assert limits.expected[1:4].ravel() == pytest.approx(
        [poisson_limit(n, background) for n in typical], rel=0.06
    )


@pytest.mark.parametrize("data", [(np.zeros(75), EDGES), np.zeros(0)])
def test_no_events_at_all_exclude_three(data):
    with pytest.warns(f2f.F2FWarning, match="Data has no events|too few events") as caught:
        limits = scan(data, None, obs=WINDOW).limits(n_toys=200, seed=1)
    assert "Data has no events" in str(caught[0].message)
    assert all_six(limits) == pytest.approx(NONE_SEEN, rel=1e-3)
    with pytest.raises(ValueError, match="no events in the window"):
        f2f.fit(data, 0, obs=WINDOW)


@pytest.mark.filterwarnings("ignore:channel 1 has no events")
def test_an_empty_channel_adds_its_efficiency():
    channels = [f2f.Channel((STEEP, EDGES), factor=0.5), f2f.Channel((np.zeros(75), EDGES), factor=0.25)]
    limits = scan(channels, None).limits(n_toys=200, seed=1)
    assert limits.observed.item() == pytest.approx(NONE_SEEN / 0.75, rel=1e-3)


@pytest.mark.tensorflow
def test_no_uncertainty_takes_a_limit_below_three_events():
    limits = scan((STEEP, EDGES), 1, 130, scale_error=0.02, **efficiency(0.2)).limits(n_toys=400, seed=1)
    assert all_six(limits)[:3] == pytest.approx(NONE_SEEN, rel=2e-3)
    assert NONE_SEEN < limits.expected[4].item() < 4


@pytest.mark.tensorflow
@pytest.mark.parametrize("case", ["a steep cubic", "a template", "constraints", "a step"])
def test_with_many_events_toys_give_the_formulas(case, monkeypatch):
    falling, options, phase = 3e4 * np.exp((50 - EDGES[1:]) / 20), {}, 0.0
    counts, background = np.random.default_rng(2).poisson(falling), 1
    if case == "a steep cubic":
        counts = np.random.default_rng(2).poisson(3e6 * np.exp((50 - EDGES[1:]) / 4))
        background, options = 3, {"m": 85}
    elif case == "a template":
        background = f2f.TemplateBackground((falling / 2, EDGES), WINDOW)
    elif case == "constraints":
        options = {"scale_error": 0.003, **efficiency(0.15)}
    else:
        options, phase = {"interference": True}, 2.0
    found = scan((counts, EDGES), background, **options)
    formulas = found.limits(phase)
    monkeypatch.setattr(strength_limits, "_FEW_FOR_LIMITS", np.inf)
    toys = found.limits(phase, n_toys=4000, seed=1)
    assert toys.sparse.all()
    # In a deep deficit the efficiency's measurement blurs the statistic, which only the toys know.
    compared = np.arange(6) != (1 if case == "constraints" else -1)
    assert all_six(toys)[compared] == pytest.approx(all_six(formulas)[compared], rel=0.1)


def test_the_bands_do_not_follow_an_excess():
    counts = np.full(75, 0.5) + 500 * np.diff(special.ndtr((EDGES - 125) / 2))
    with_it, without = (
        scan((each, EDGES), 0).limits(n_toys=2000, seed=1) for each in (counts, np.full(75, counts.mean()))
    )
    assert with_it.expected == pytest.approx(without.expected, rel=0.1)


@pytest.mark.tensorflow
@pytest.mark.parametrize("phase", [0, None])
def test_toys_depend_on_the_seed_alone_and_leave_other_points(phase):
    edges = np.geomspace(100, 1000, 61)
    counts = np.random.default_rng(2).poisson(-np.diff(1e5 * (edges / 100) ** -4.5))
    background = f2f.SmoothBackground((100, 1000), 1, log=True)
    found = f2f.scan((counts, edges), background, [130, 500], [5], resolution=10, progress=False)
    formulas, toys = found.limits(phase), found.limits(phase, n_toys=300, seed=3)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        again = found.limits(phase, n_toys=300, seed=3, executor=pool)
    assert again.observed == pytest.approx(toys.observed, rel=1e-6)
    assert toys.sparse.ravel().tolist() == [False, True]
    assert toys.observed[0] == formulas.observed[0]
    assert toys.observed[1] == pytest.approx(formulas.observed[1], rel=0.25)
