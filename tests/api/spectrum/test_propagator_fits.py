"""`Propagator` in `fit_spectrum`, on spectra that are folded by brute force."""

import json
import pickle
import warnings

import numpy as np
import propagators
import pytest

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.filterwarnings("ignore:.*The counts of data are not whole numbers")

PIONS, KAONS = f2f.PhaseSpace(0.13957, 0.13957), f2f.PhaseSpace(0.4957, 0.4957)
ETA_PION = f2f.PhaseSpace(0.54786, 0.13957)
EDGES = np.linspace(0.8, 1.2, 101)
# The decays; m, gamma and the ratio; and the mass and the width of the pole, from mpmath.
F0 = (PIONS, KAONS), (0.965, 0.1637, 4.21)
A0 = (ETA_PION, KAONS), (0.999, 0.0696, 1.029)
F0_POLE = propagators.pole(1.0 - 0.02j, "-+", F0[0], *F0[1])
A0_POLE = propagators.pole(1.0 - 0.02j, "-+", A0[0], *A0[1])


def density_of(decays, line_shape, phase, size=2.0, factor=None, further=lambda y: 0):
    def density(y):
        background = size * np.exp(1j * phase - (y - line_shape[0]) / line_shape[0])
        amplitude = propagators.propagator(y, decays, *line_shape) + background + further(y)
        return propagators.phase_space(factor or decays[0], y).real * np.abs(amplitude) ** 2

    return density


def expected(decays, line_shape, phase, edges=EDGES, sigma=0.0, events=2e5, **options):
    places = np.array([line_shape[0], *(decay.threshold for decay in decays)])
    cdf = reference.gaussian_cdf(sigma) if sigma else None
    counts = propagators.folded(density_of(decays, line_shape, phase, **options), edges, places, cdf)
    return counts * events / counts.sum(), edges


def pulls_of(pair, truth):
    values, errors = np.transpose([pair.m, pair.gamma])
    return np.abs(values - truth) / errors


@pytest.fixture(scope="module")
def f0_fit():
    counts, edges = expected(*F0, 1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        return f2f.fit_spectrum((counts.round(), edges), resonances=[f2f.Propagator(F0[0])], factor=PIONS)


@pytest.mark.filterwarnings("ignore:The data do not fix the sheet")
@pytest.mark.parametrize(("phase", "sigma"), [(0.0, 0.0), (2.0, 0.005), (4.0, 0.0)])
@pytest.mark.parametrize(("state", "pole"), [(F0, F0_POLE), (A0, A0_POLE)], ids=["f0", "a0"])
def test_the_pole_of_a_flatte_shape_at_any_phase(state, pole, phase, sigma):
    decays, line_shape = state
    data = expected(*state, phase, sigma=sigma)
    result = f2f.fit_spectrum(data, resonances=[f2f.Propagator(decays)], factor=decays[0], resolution=sigma)
    (resonance,) = result.resonances
    assert result.valid
    assert resonance.sheet == "-+"
    assert pulls_of(resonance.pole, pole).max() < 0.2
    assert resonance.pole.m.error < 0.003
    assert pulls_of(resonance, line_shape[:2]).max() < 0.2
    assert abs(resonance.ratios[0].value - line_shape[2]) < 0.2 * resonance.ratios[0].error


@pytest.mark.parametrize(
    ("decay", "line_shape", "window"),
    [
        (f2f.PhaseSpace(0.4937, 0.1396, 1, radius=3), (0.8955, 0.0473), (0.62, 1.3)),
        (f2f.PhaseSpace(938.9, 139.6, 1, radius=0.005), (1232, 117), (1100, 1600)),
    ],
    ids=["K*", "Delta"],
)
def test_one_decay_gives_the_values_of_a_breit_wigner(decay, line_shape, window):
    size = 0.2 / np.prod(line_shape)
    data = expected([decay], line_shape, 1.0, np.linspace(*window, 81), size=size)
    (resonance,) = f2f.fit_spectrum(data, resonances=[f2f.Propagator(decay)], factor=decay).resonances
    assert pulls_of(resonance, line_shape).max() < 0.1
    assert resonance.ratios == ()
    start = line_shape[0] - 0.5j * line_shape[1]
    assert pulls_of(resonance.pole, propagators.pole(start, "-", [decay], *line_shape)).max() < 0.1
    # The way back from the pole gives the propagator's own parameters, and their errors.
    back = resonance.breit_wigner(decay)
    assert [*back.m, *back.gamma] == pytest.approx([*resonance.m, *resonance.gamma], rel=1e-4)


@pytest.mark.usefixtures("public_data")
def test_the_phi_of_cmd3():
    """Phys. Lett. B 760 (2016) 314: 1019.457 +- 0.061 and 4.240 +- 0.017 MeV, with all its decays."""
    kaons = f2f.PhaseSpace(497.611, 497.611, 1)
    (phi,) = f2f.fit_spectrum(f2f.datasets.cmd3_kskl(), resonances=[f2f.Propagator(kaons)]).resonances
    assert phi.m.value == pytest.approx(1019.457, abs=2 * 0.061)
    assert phi.gamma.value == pytest.approx(4.240, abs=2 * np.hypot(0.017, phi.gamma.error))
    assert phi.candidates("MeV")[0].name == "phi(1020)"


def test_two_channels_with_points_and_events_share_the_pole():
    rng = np.random.default_rng(1)
    x = np.linspace(0.8, 1.2, 70)
    y = density_of(*F0, 1.0)(x)
    points = f2f.Points(x, y, np.full(x.size, 0.004 * y.max()))
    events = reference.draw(density_of(*F0, 3.0, size=0.5, factor=KAONS), (0.9914, 1.2), rng, 5000)
    channels = [f2f.Channel(points, factor=PIONS), f2f.Channel(events, (0.9914, 1.2), factor=KAONS)]
    (f0,) = f2f.fit_spectrum(channels, resonances=[f2f.Propagator(F0[0])]).resonances
    assert pulls_of(f0.pole, F0_POLE).max() < 2
    assert f0.pole.m.error < 0.003


@pytest.mark.parametrize("others", [[...], [(1.13, None)]], ids=["searched", "listed"])
def test_a_stronger_simple_pole_beside_it(others):
    data = expected(*F0, 1.0, further=lambda y: 0.05 / (1.13**2 - y * y - 1.13j * 0.01), size=4.0)
    result = f2f.fit_spectrum(data, resonances=[f2f.Propagator(F0[0]), *others], factor=PIONS)
    f0, narrow = result.resonances
    assert pulls_of(f0.pole, F0_POLE).max() < 1
    assert pulls_of(narrow, (1.13, 0.01)).max() < 1
    assert (narrow.ratios, narrow.sheet) == ((), "")
    assert "The other resonances have a constant width" in str(result)


def test_what_is_given_is_held():
    given = f2f.Propagator(F0[0], m=(0.9, 1.0), gamma=0.1, ratios=f2f.Fixed(4.21))
    (f0,) = f2f.fit_spectrum(expected(*F0, 1.0), resonances=[given], factor=PIONS).resonances
    assert f0.ratios == (f2f.Estimate(4.21, 0.0),)
    assert pulls_of(f0.pole, F0_POLE).max() < 0.2


def test_the_threshold_calibrates_a_mass_scale():
    """The spectrum is stretched by 0.5%, with its threshold, which is far more than the pole's error."""
    counts, edges = expected(*F0, 1.0, sigma=0.003)
    options = {"resonances": [f2f.Propagator(F0[0])], "background": 1, "factor": PIONS, "resolution": 0.003}
    result = f2f.fit_spectrum((counts, 1.005 * edges), scale_error=0.01, **options)
    assert result.parameters["scale"].value == pytest.approx(0.005, abs=0.0003)
    assert pulls_of(result.resonances[0].pole, F0_POLE).max() < 0.5


def test_a_virtual_state_says_what_the_data_leave_open():
    decays, line_shape = (f2f.PhaseSpace(3096.9, 500), f2f.PhaseSpace(1864.84, 2006.85)), (3890, 2, 300)
    data = expected(decays, line_shape, 1.0, np.linspace(3840, 3900, 61), sigma=1.0, events=1e5, size=2e-6)
    with pytest.warns(f2f.F2FWarning):
        result = f2f.fit_spectrum(data, resonances=[f2f.Propagator(decays)], resolution=1.0)
    (state,) = result.resonances
    assert result.valid
    assert state.sheet == "+-"
    assert "virtual state" in " ".join(str(result).split())
    assert pulls_of(state.pole, propagators.pole(3871 + 0.1j, "+-", decays, *line_shape)).max() < 0.3
    for subject in "m and gamma", "the ratio", "the sheet":
        assert any(f"The data do not fix {subject}" in warning for warning in result.warnings)


def test_a_well_measured_shape_has_none_of_those_warnings(f0_fit):
    assert not [warning for warning in f0_fit.warnings if "do not fix" in warning]


def test_the_result_says_what_was_fitted(f0_fit):
    (f0,) = f0_fit.resonances
    assert list(f0_fit.parameters)[:3] == ["m_0", "gamma_0", "ratio_0"]
    for text in str(f0_fit), f0_fit._repr_html_(), f0._repr_html_():
        assert "own parameters" in " ".join(text.split())
        assert str(f0.pole.m.value)[:5] in text
        assert "constant width" not in text
    assert r"m_\mathrm{pole}" in f0_fit.to_latex()
    assert "Widths are constant" not in f0_fit.to_latex()

    low, high = f0_fit.interval("ratio_0")
    assert low < 4.21 < high
    assert (high - low) / 2 == pytest.approx(f0.ratios[0].error, rel=0.3)
    x = np.linspace(0.8, 1.2, 41)
    true = density_of(*F0, 1.0)(x)
    total = f0_fit.curves(x)["total"]
    assert total / total.sum() == pytest.approx(true / true.sum(), rel=3e-3)


def test_a_dictionary_and_a_pickle_keep_the_pole(f0_fit):
    (f0,) = f0_fit.resonances
    restored = f2f.from_dict(json.loads(json.dumps(f0_fit.to_dict())))
    for copy in restored, pickle.loads(pickle.dumps(f0_fit)):
        (again,) = copy.resonances
        assert (again.pole.m, again.ratios, again.sheet) == (f0.pole.m, f0.ratios, "-+")
        assert str(copy) == str(f0_fit)


@pytest.mark.filterwarnings("ignore:.* toys had a warning")
def test_toys_judge_the_parameters_and_the_pole(f0_fit, tmp_path):
    (f0,) = f0_fit.resonances
    toys = f0_fit.toys(2, seed=1, progress=False, checkpoint=tmp_path / "toys.jsonl")
    ((own,), (of_pole,)) = toys.resonances, toys.poles
    assert (own.true_m, of_pole.true_m) == (f0.m.value, f0.pole.m.value)
    assert (np.abs(of_pole.m - F0_POLE[0]) < 4 * of_pole.m_error).all()
    assert (np.abs(own.m - 0.965) < 4 * own.m_error).all()
    resumed = f0_fit.toys(2, progress=False, checkpoint=tmp_path / "toys.jsonl")
    assert "pole_gamma_0" in str(toys)
    assert str(f2f.from_dict(resumed.to_dict())) == str(toys)


def test_a_propagator_on_a_mere_cusp_says_so():
    def density(y):
        return np.abs(1 + 2j * propagators.phase_space(KAONS, y)) ** 2

    counts = propagators.folded(density, EDGES, np.array([KAONS.threshold]))
    with pytest.warns(f2f.F2FWarning):
        result = f2f.fit_spectrum((counts * 2e4 / counts.sum(), EDGES), resonances=[f2f.Propagator(F0[0])])
    assert result.resonances[0].significance < 2
    assert any("from a cusp at 0.9914" in warning for warning in result.warnings)


def test_a_step_in_the_efficiency_is_warned_of():
    step = [0.7, 1.1, 1.10001, 1.3], [1, 1, 0.5, 0.5]
    density, places = density_of(*F0, 1.0), np.array([KAONS.threshold, 1.1])
    counts = propagators.folded(
        lambda y: density(y) * np.interp(y, *step), EDGES, places, reference.gaussian_cdf(0.004)
    )
    options = {"resonances": [f2f.Propagator(F0[0])], "background": 1, "resolution": 0.004}
    with pytest.warns(f2f.F2FWarning, match="factor has a step near 1.1"):
        f2f.fit_spectrum((counts * 2e5 / counts.sum(), EDGES), factor=[PIONS, step], **options)


def test_what_cannot_apply_is_refused_by_name(f0_fit):
    with pytest.raises(ValueError, match=r"solutions.*Propagator"):
        f0_fit.solutions()
    with pytest.raises(ValueError, match="breit_wigner does not apply"):
        f0_fit.resonances[0].breit_wigner(PIONS)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: f2f.Propagator([]), ValueError, "at least one decay"),
        (lambda: f2f.Propagator([(0.14, 0.14)]), TypeError, "must be a PhaseSpace"),
        (lambda: f2f.Propagator([PIONS, PIONS]), ValueError, "one decay twice"),
        (lambda: f2f.Propagator(f2f.PhaseSpace(0.8, 0.5)), ValueError, "closed in the whole window"),
        (lambda: f2f.Propagator([PIONS, f2f.PhaseSpace(495.7, 495.7)]), ValueError, "far above.*same unit"),
        (lambda: f2f.Propagator(f2f.PhaseSpace(1.4e-4, 1.4e-4)), ValueError, "far below.*same unit"),
        (lambda: f2f.Propagator(f2f.PhaseSpace(0.14, 0.5, 1, radius=0.003)), ValueError, "inverse unit"),
        (lambda: f2f.Propagator([PIONS, f2f.PhaseSpace(0.5, 0.5, 1, radius=5)]), ValueError, "is infinite"),
        (lambda: f2f.Propagator([KAONS, PIONS], m=f2f.Fixed(0.9)), ValueError, "must be open at m"),
        (lambda: f2f.Propagator([KAONS, PIONS], m=0.9), ValueError, "m starts at 0.9, outside"),
        (lambda: f2f.Propagator(F0[0], ratios=[1, 2]), ValueError, "one entry for each decay"),
        (lambda: f2f.Propagator(PIONS, ratios=[1]), ValueError, "one entry for each decay"),
        (lambda: f2f.Propagator(F0[0], ratios=[-1]), ValueError, "ratio starts at -1, outside"),
        (lambda: f2f.Propagator(F0[0], ratios=[(-1, 2)]), ValueError, "non-negative"),
        (lambda: f2f.Propagator(F0[0], ratios=["4"]), TypeError, "ratio must be None"),
    ],
)
def test_bad_input_is_named(make, error, words):
    with pytest.raises(error, match=words):
        f2f.fit_spectrum((np.full(100, 50), EDGES), resonances=[make()])
