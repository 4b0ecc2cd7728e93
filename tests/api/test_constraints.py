import math
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import iminuit
import numpy as np
import pytest
import zfit
from scipy import special

import reference
import zfit_f2f as f2f

pytestmark = [
    pytest.mark.tensorflow,
    pytest.mark.filterwarnings(reference.BY_CHANCE, "ignore:.*(The data allow|is not significant)"),
]
WINDOW, EDGES = (100.0, 150.0), np.linspace(100, 150, 101)


def expected(m=125.0, gamma=4.0, n_sym=3000.0, n_asym=-1000.0, events=6e4, slope=-0.4, sigma=2.0):
    def density(x):
        smooth = events * slope / (50 * np.sinh(slope)) * np.exp(slope * (x - 125) / 25)
        return smooth + reference.signal(x, m, gamma, n_sym, n_asym, sigma)

    return reference.bin_integrals(density, EDGES, order=3)


COUNTS = np.random.default_rng(2).poisson(expected())
COVARIANCE = np.array([[0.04, 0.0006], [0.0006, 1e-4]])
# For each kind: the constraints on sigma and the slope, and their value by hand.
KINDS = {
    "Gaussian": (
        lambda s, c: [
            zfit.constraint.GaussianConstraint(s, 2.1, sigma=0.2),
            zfit.constraint.GaussianConstraint(c, -0.41, sigma=0.01),
        ],
        lambda s, c: ((s - 2.1) / 0.2) ** 2 / 2 + ((c + 0.41) / 0.01) ** 2 / 2,
    ),
    "correlated": (
        lambda s, c: zfit.constraint.GaussianConstraint([s, c], [2.1, -0.41], cov=COVARIANCE),
        lambda s, c: (d := np.array([s - 2.1, c + 0.41])) @ np.linalg.solve(COVARIANCE, d) / 2,
    ),
    "log-normal": (
        lambda s, c: zfit.constraint.LogNormalConstraint(s, math.log(1.5), 0.25),
        lambda s, c: math.log(s / 1.5) ** 2 / (2 * 0.25**2) + math.log(s),
    ),
    "Poisson": (
        lambda s, c: zfit.constraint.PoissonConstraint(
            zfit.ComposedParameter("count", lambda p: 20 * p, params=[s]), 36.0
        ),
        lambda s, c: special.gammaln(20 * s + 1) - 20 * s * math.log(36),
    ),
    "on a product": (
        lambda s, c: zfit.constraint.GaussianConstraint(
            zfit.ComposedParameter("product", lambda a, b: a * b, params=[s, c]), -0.85, sigma=0.05
        ),
        lambda s, c: ((s * c + 0.85) / 0.05) ** 2 / 2,
    ),
}


def parts(start=3.0):
    sigma, slope = zfit.Parameter("sigma", start, 0.2, 6), zfit.Parameter("slope", -0.1)
    return sigma, slope, f2f.SmoothBackground(WINDOW, 1, coeffs=[slope])


def fitted(constrain, data=(COUNTS, EDGES)):
    sigma, slope, background = parts()
    return f2f.fit(data, background, resolution=sigma, constraints=constrain(sigma, slope))


@pytest.mark.parametrize("kind", KINDS)
def test_the_minimum_is_that_of_an_independent_likelihood(kind):
    constrain, by_hand = KINDS[kind]

    def nll(p):
        return special.kl_div(COUNTS, expected(*p)).sum() + by_hand(p[6], p[5])

    minuit = iminuit.Minuit(nll, [125, 4, 3000, -1000, 6e4, -0.4, 2])
    minuit.errordef, minuit.strategy, minuit.tol, minuit.limits[6] = 0.5, 2, 1e-3, (0.2, 6)
    assert minuit.migrad().hesse().minos(1).valid
    result = fitted(constrain)
    for name, index in (("m", 0), ("gamma", 1), ("sigma", 6)):
        assert result.parameters[name].value == pytest.approx(
            minuit.values[index], abs=0.02 * minuit.errors[index]
        )
        assert result.parameters[name].error == pytest.approx(minuit.errors[index], rel=0.02)
    ends = np.array(result.interval("gamma")) - result.gamma.value
    assert ends == pytest.approx([minuit.merrors[0].lower, minuit.merrors[0].upper], rel=0.02)

    free = [each for each in result.loss.get_params() if each.name in ("sigma", "gamma")]
    with zfit.run.set_graph_mode(False):  # one evaluation is not worth a trace
        assert np.asarray(result.loss.gradient(free)) == pytest.approx([0, 0], abs=0.05)
    assert math.hypot(*result.breakdown().values()) == pytest.approx(result.gamma.error)


@pytest.mark.parametrize("name", ["m", "gamma"])
def test_each_share_is_the_shift_with_that_centre(name):
    def with_centres(up_sigma, up_slope):
        gauss = zfit.constraint.GaussianConstraint
        return fitted(
            lambda s, c: [
                gauss(s, 2.1 + 0.2 * up_sigma, sigma=0.2),
                gauss(c, -0.41 + 0.01 * up_slope, sigma=0.01),
            ]
        )

    result = with_centres(0, 0)
    shares = result.breakdown(name)
    assert list(shares) == ["statistical", "sigma", "slope"]
    for source, step in (("sigma", np.array([0.2, 0])), ("slope", np.array([0, 0.2]))):
        above, below = (getattr(with_centres(*each), name).value for each in (step, -step))
        assert shares[source] == pytest.approx(abs(above - below) / 0.4, rel=0.02)
    assert math.hypot(shares["statistical"], shares.systematic) == pytest.approx(getattr(result, name).error)
    assert all(each in str(shares) for each in (f"{name} = ", "(statistical) +-", "slope", "total"))
    assert dict(pickle.loads(pickle.dumps(result)).breakdown(name)) == pytest.approx(dict(shares))


def test_a_share_of_another_kind_of_constraint_is_its_shift_too():
    def with_centre(shift):
        return fitted(lambda s, c: zfit.constraint.LogNormalConstraint(s, math.log(2) + 0.1 * shift, 0.1))

    shift = abs(with_centre(0.2).gamma.value - with_centre(-0.2).gamma.value) / 0.4
    assert with_centre(0).breakdown()["sigma"] == pytest.approx(shift, rel=0.03)


def test_the_simulation_s_share_is_the_scatter_between_simulations():
    rng, smooth, data = np.random.default_rng(3), expected(n_sym=0, n_asym=0), (np.rint(expected()), EDGES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        fits = [
            f2f.fit(data, f2f.TemplateBackground((rng.poisson(2 * smooth), EDGES), WINDOW), resolution=2)
            for _ in range(40)
        ]
    assert list(fits[0].breakdown()) == ["statistical", "simulation"]
    assert np.std([each.gamma.value for each in fits]) == pytest.approx(
        np.mean([each.breakdown()["simulation"] for each in fits]), rel=0.3
    )


def test_a_spectrum_s_resonance_has_shares_and_toys_that_vary_the_centre():
    sigma = zfit.Parameter("statistical", 5.0, 0.2, 6)
    constraint = zfit.constraint.GaussianConstraint(sigma, 2.0, sigma=0.05)
    assert not f2f.fit_spectrum(
        (expected(n_sym=0, n_asym=0).round(), EDGES), resolution=sigma, constraints=constraint
    ).resonances
    spectrum = f2f.fit_spectrum(
        (np.rint(expected(gamma=1.5, n_sym=6e4, n_asym=0)), EDGES), resolution=sigma, constraints=constraint
    )
    (resonance,) = spectrum.resonances
    shares = resonance.breakdown()
    assert list(shares) == ["statistical", "parameter statistical", "background choice"]
    assert math.hypot(*shares.values()) == pytest.approx(resonance.gamma.error)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        assert np.isfinite(spectrum.toys(3, seed=1, progress=False).pulls("gamma_0")).all()
    with pytest.raises(ValueError, match='name must be "m" or "gamma"'):
        resonance.breakdown("width")


def test_toys_cover_where_the_constraint_dominates(tmp_path):
    signal = f2f.FourierEffectiveSignal(125.0, 3.0, 8000.0, 0.0, WINDOW, resolution=2)
    truth = f2f.F2FTotalPDF(signal, f2f.SmoothBackground(WINDOW, 0, extended=2e4)).to_binned(100)
    sigma, file = zfit.Parameter("sigma", 3.0, 0.2, 6), tmp_path / "toys.jsonl"
    options = {"resolution": sigma, "seed": 1, "progress": False, "exclude": (105, 112)}
    constraint, background = (
        zfit.constraint.GaussianConstraint(sigma, 2.0, sigma=0.08),
        f2f.SmoothBackground(WINDOW, 0),
    )
    with warnings.catch_warnings(), ThreadPoolExecutor(2) as pool:
        warnings.simplefilter("ignore", f2f.F2FWarning)
        study = f2f.toy_study(truth, background, 150, constraints=constraint, checkpoint=file, **options)
        again = f2f.toy_study(truth, background, 4, constraints=constraint, executor=pool, **options)
    assert study.pulls("gamma").std() == pytest.approx(1, abs=0.15)
    assert again.pulls("gamma") == pytest.approx(study.pulls("gamma")[:4])
    with pytest.raises(ValueError, match="other settings: constraints"):
        f2f.toy_study(truth, background, 4, checkpoint=file, **options)


def test_what_cannot_be_honoured_is_refused_and_nothing_changes():
    sigma, slope, background = parts()
    stranger = zfit.constraint.GaussianConstraint(zfit.Parameter("sigma", 2.0), 2.0, sigma=0.1)
    good = zfit.constraint.GaussianConstraint(sigma, 2.0, sigma=0.1)
    for constraints, error, text in (
        (stranger, ValueError, "one on 'sigma', which is no parameter of the model"),
        ([good, good], ValueError, "one constraint twice"),
        ({"sigma": (2, 0.1)}, TypeError, "must be a zfit constraint"),
    ):
        with pytest.raises(error, match=text):
            f2f.fit((COUNTS, EDGES), background, resolution=sigma, constraints=constraints)
        with pytest.raises(error, match=text):
            f2f.fit_spectrum((COUNTS, EDGES), resolution=sigma, constraints=constraints)
    assert (float(sigma), float(slope)) == (3.0, -0.1)
