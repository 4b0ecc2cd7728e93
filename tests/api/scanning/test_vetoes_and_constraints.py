import warnings

import iminuit
import numpy as np
import pytest
import zfit
from scipy import special, stats

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

WINDOW, EDGES, VETO = (100.0, 150.0), np.linspace(100, 150, 101), (112.0, 120.0)
USED = (EDGES[1:] <= VETO[0]) | (EDGES[:-1] >= VETO[1])
MASSES, WIDTHS = [106.0, 124.0, 135.0], [0.5, 3.0]


def expected(level, slope, n_sym=0.0, n_asym=0.0, sigma=1.5, m=124.0, gamma=0.5):
    return reference.bin_integrals(
        lambda x: level * np.exp(-slope * (x - 125)) + reference.signal(x, m, gamma, n_sym, n_asym, sigma),
        EDGES,
        3,
    )


COUNTS = np.random.default_rng(3).poisson(expected(500, 0.02, 400, 100, sigma=2.0))


def scanned(data, masses=MASSES, **options):
    options = {"resolution": 1.5, "exclude": VETO, "envelope": False, "progress": False} | options
    return f2f.scan(data, f2f.SmoothBackground(WINDOW, 1), masses, WIDTHS, **options)


def lowest(counts, free, centre=1.5, **held):
    """Twice the negative log-likelihood, with sigma known to 0.3."""

    def twice(values):
        given = held | dict(zip(free, values, strict=True))
        return (
            2 * special.kl_div(counts, expected(**given))[USED].sum()
            + ((given.get("sigma", centre) - centre) / 0.3) ** 2
        )

    starts = {"level": 500, "slope": 0.02, "n_sym": 10, "n_asym": 10, "sigma": centre}
    minuit = iminuit.Minuit(twice, [starts[name] for name in free])
    minuit.errordef, minuit.tol = 1, 1e-3
    assert minuit.migrad().valid
    return minuit.fval, list(minuit.values)


def test_q_and_the_limit_are_those_of_an_independent_likelihood():
    sigma, smooth = zfit.Parameter("sigma", 3.0, 0.3, 5), ["level", "slope"]
    search = scanned(
        (COUNTS, EDGES),
        resolution=sigma,
        constraints=zfit.constraint.GaussianConstraint(sigma, 1.5, sigma=0.3),
    )
    null, at_null = lowest(COUNTS, smooth)
    assert search.q[1, 0] == pytest.approx(
        null - lowest(COUNTS, [*smooth, "n_sym", "n_asym", "sigma"])[0], abs=0.03
    )
    assert float(sigma) == 3.0

    limit, free = search.limits().observed[1, 0], [*smooth, "sigma"]
    q = lowest(COUNTS, free, n_sym=limit)[0] - lowest(COUNTS, [*free, "n_sym"])[0]
    asimov = lowest(expected(*at_null), free, n_sym=limit)[0]
    assert stats.norm.sf(q**0.5) / stats.norm.cdf(asimov**0.5 - q**0.5) == pytest.approx(0.05, rel=0.03)
    assert 0 < search.global_p0(200, seed=1).value < 3 * 6 * search.p0.min()


@pytest.mark.parametrize("binned", [False, True])
def test_a_search_is_blind_to_what_is_excluded(binned):
    rng = np.random.default_rng(1)
    events, found = rng.uniform(*WINDOW, 5000), []
    for x in (events, np.append(events, rng.normal(116, 0.5, 800))):
        search = scanned(np.histogram(x, EDGES) if binned else x)
        found.append(
            [
                search.q.tolist(),
                search.limits().observed.tolist(),
                str(search.global_p0(100, seed=1)),
            ]
        )
    assert found[0] == found[1]


def test_the_global_p0_is_that_of_whole_scans():
    rng, truth = np.random.default_rng(2), expected(500, 0.02)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        searches = sorted(
            (scanned((rng.poisson(truth), EDGES)) for _ in range(150)), key=lambda each: each.q.max()
        )
    assert searches[105].global_p0(1000, seed=1).value == pytest.approx(0.3, abs=0.09)


def test_masses_in_a_stretch_are_pointed_out():
    with pytest.warns(f2f.F2FWarning, match="excluded stretch|too few events") as caught:
        assert scanned((COUNTS, EDGES), [110.0, 116.0]).valid.all()
    assert any("1 of the masses lie in an excluded stretch" in str(each.message) for each in caught)
