"""Yields and phases against explicit amplitudes that are written with nothing from the package."""

import itertools
import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import reference
import zfit_f2f as f2f

EDGES = np.linspace(50, 200, 151)
# A mass, a width, a yield and a phase.
RESONANCES = [(70, 3, 1e4, 0.3), (90, 4, 1e4, -2.0), (125, 6, 2e4, 1.0), (160, 8, 3e4, 2.5)]


def waves(x, resonances):
    total = 0j
    for m, gamma, n_signal, phase in resonances:
        root = np.sqrt(m**2 * (m**2 + gamma**2))
        k = 2 * np.sqrt(2) * m * gamma * root / (np.pi * np.sqrt(m**2 + root))  # for an area of 1
        total = total + np.sqrt(k * n_signal) * np.exp(1j * phase) / (x**2 - m**2 + 1j * m * gamma)
    return total


def falling(x):
    return 2e4 * np.exp(-(x - 125) / 60)


def spectrum_of(resonances, background=falling, coherent=True):
    if coherent:
        return lambda x: np.abs(np.sqrt(background(x)) + waves(x, resonances)) ** 2
    return lambda x: background(x) + np.abs(waves(x, resonances)) ** 2


def fitted(truth, background=falling, coherent=True, **options):
    counts = reference.bin_integrals(spectrum_of(truth, background, coherent), EDGES)
    return f2f.fit_spectrum((counts, EDGES), **options)


def numbers(solution):
    return np.array([solution.m, solution.gamma, solution.n_signal, solution.phase])[..., 0].T


def pulls(solution, resonances):
    _, _, n_signal, phase = np.transpose(resonances)
    (n, n_error), (angle, angle_error) = np.transpose([solution.n_signal, solution.phase], (0, 2, 1))
    turned = np.angle(np.exp(1j * (angle - phase))) / np.where(angle_error > 0, angle_error, np.inf)
    return np.append((n - n_signal) / n_error, turned)


def least_pull(solutions, resonances):
    return min(np.abs(pulls(each, resonances)).max() for each in solutions)


@pytest.mark.parametrize(("count", "coherent"), [(1, True), (2, True), (4, True), (1, False), (3, False)])
@pytest.mark.filterwarnings("ignore:Solutions .* nearly merges")
def test_one_solution_is_the_truth_and_all_give_the_spectrum(count, coherent):
    truth = [
        (m, gamma, n * (1 if coherent else 10), phase - 0.3 * (not coherent))
        for m, gamma, n, phase in RESONANCES[:count]
    ]
    solutions = fitted(truth, coherent=coherent).solutions(coherent=coherent)
    assert len(solutions) == 2 ** (count - (not coherent))
    assert least_pull(solutions, truth) < 0.2
    counts = reference.bin_integrals(spectrum_of(truth, coherent=coherent), EDGES)
    for each in solutions:

        def residuals(bend, own=numbers(each)):  # noqa: B008
            def background(x):
                return falling(x) * np.exp(np.polyval(bend, (x - 125) / 75))

            return (
                reference.bin_integrals(spectrum_of(own, background, coherent), EDGES) - counts
            ) / counts**0.5

        assert each.valid
        assert 2 * optimize.least_squares(residuals, np.zeros(4), method="lm").cost < 1
        assert coherent or each.phase[0] == (0, 0)
    for one, other in itertools.combinations(solutions, 2):
        assert not np.allclose(numbers(one), numbers(other), rtol=0.01)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # a start may run to a negative width
def test_random_starts_find_no_other_solution_and_the_same_errors():
    truth, rng = RESONANCES[1:3], np.random.default_rng(1)
    counts = reference.bin_integrals(spectrum_of(truth), EDGES)
    solutions, reached = fitted(truth).solutions(), set()

    def residuals(at):
        own = np.reshape(at[:8], (2, 4)) ** [1, 1, 2, 1]
        density = spectrum_of(own, lambda x: falling(x) * np.exp(at[8] + at[9] * (x - 125) / 75))
        return (reference.bin_integrals(density, EDGES, 3) - counts) / counts**0.5

    for _ in range(40):
        start = [(m, gamma, 10 ** rng.uniform(2, 3.3), rng.uniform(-3, 3)) for m, gamma, *_ in truth]
        fit = optimize.least_squares(
            residuals, np.append(start, [0, 0]), method="lm", x_scale="jac", max_nfev=600
        )
        own = np.reshape(fit.x[:8], (2, 4))
        if fit.cost < 1 and (own[:, :2] > 0).all() and own[0, 0] < own[1, 0]:
            found = [(m, gamma, root**2, phase) for m, gamma, root, phase in own]
            (index,) = (at for at, each in enumerate(solutions) if np.abs(pulls(each, found)).max() < 0.3)
            reached.add(index)
            errors = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal()[:8]).reshape(2, 4)
            wanted = np.append(2 * np.abs(own[:, 2]) * errors[:, 2], errors[:, 3])
            ours = [each.error for each in (*solutions[index].n_signal, *solutions[index].phase)]
            assert 0.98 < (ours / wanted).min() < (ours / wanted).max() < 1.25  # the choice of degree adds
    assert reached == {0, 1, 2, 3}


@settings(max_examples=10)
@given(phase=st.floats(-np.pi, np.pi), power=st.floats(3.5, 5), unit=st.sampled_from([1e-3, 1, 1e3]))
@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
def test_points_give_the_area_at_any_phase_and_in_any_unit(phase, power, unit):
    x, truth = np.linspace(100, 150, 60), (125, 6, 10**power, phase)
    y = spectrum_of([truth])(x)
    spectrum = f2f.fit_spectrum(f2f.Points(x * unit, y, np.full(60, 100.0)), resonances=1)
    assert least_pull(spectrum.solutions(), [(0, 0, truth[2] * unit, phase)]) < 0.6


@pytest.mark.filterwarnings("ignore:Near the threshold")
def test_through_a_resolution_a_threshold_an_efficiency_and_a_luminosity():
    truth, edges = [(500, 25, 3e3, 2.0)], np.linspace(330, 800, 95)
    true = spectrum_of(truth, lambda x: 400 * np.exp(-(x - 500) / 120))

    def efficiency(x):
        return 0.3 + x / 2000

    def produced(x):
        return 140 * efficiency(x) * reference.phase_space(x, 173, 173, 0) * true(x)

    cdf, true_edges = reference.gaussian_cdf(10), np.linspace(346, 900, 555)
    counts = reference.folded(produced, (346, 900), edges, cdf, 346, 1)
    matrix = reference.chances((true_edges[1:] + true_edges[:-1]) / 2, edges, cdf)
    wanted = [(500, 25, 3e3 * reference.phase_space(500.0, 173, 173, 0), 2.0)]
    for resolution in 10, f2f.Response(matrix, true_edges, edges):
        spectrum = f2f.fit_spectrum(
            (counts, edges), resolution=resolution, factor=[140, efficiency, f2f.PhaseSpace(173, 173)]
        )
        assert least_pull(spectrum.solutions(), wanted) < 0.6  # the spectrum's width may be half an error off


def test_a_wide_resolution_on_a_steep_background():
    truth, edges = [(1000, 50, 3e5, 1.0)], np.linspace(600, 1600, 101)
    true = spectrum_of(truth, lambda x: 2e4 * (x / 1000) ** -5.0)
    counts = reference.folded(true, (300, 2800), edges, reference.gaussian_cdf(lambda x: 0.04 * x), 1000, 25)
    spectrum = f2f.fit_spectrum((counts, edges), resolution=f2f.RelativeResolution(0.04))
    assert least_pull(spectrum.solutions(), truth) < 0.5


def test_a_visible_cross_section_gives_the_born_area_and_the_electronic_width():
    m, gamma, width_ee, x = 3.773, 0.027, 260e-9, np.linspace(3.68, 3.88, 41)

    def born(energy, _):  # in nb, with the textbook's numerator
        numerator = np.sqrt(12 * np.pi * width_ee * gamma * 0.3893794e6)
        return np.abs(np.sqrt(3.0) + numerator * np.exp(0.8j) / (energy**2 - m**2 + 1j * m * gamma)) ** 2

    y = [reference.radiated(born, each, [(m, gamma)]) for each in x]
    points = f2f.Points(x, y, np.full(x.size, 0.03))
    first, second = f2f.fit_spectrum(points, radiation=f2f.InitialStateRadiation("GeV")).solutions()
    (found,) = first.gamma_ee("GeV", "nb")
    assert found.value == pytest.approx(260, rel=0.004)  # radiation raises the background by 0.7%
    assert found.error / found.value == pytest.approx(
        first.n_signal[0].error / first.n_signal[0].value, rel=0.01
    )
    assert first.phase[0].value == pytest.approx(0.8, abs=0.003)
    assert second.gamma_ee("MeV", "pb")[0].value == pytest.approx(
        second.gamma_ee("GeV", "nb")[0].value * 1e-12
    )
    with pytest.raises(ValueError, match=r'y_unit must be "b", .* not .barn'):
        first.gamma_ee("GeV", "barn")


@pytest.mark.parametrize("visible", [False, True])
@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
def test_cmd3_s_phi(public_data, visible):
    radiation = f2f.InitialStateRadiation("MeV") if visible else None
    spectrum = f2f.fit_spectrum(f2f.datasets.cmd3_kskl(visible=visible), radiation=radiation)
    for each in spectrum.solutions():
        assert each.gamma_ee("MeV", "nb")[0].value == pytest.approx(1270 * 0.339, rel=0.03)  # the PDG's


def test_each_channel_has_its_own_and_a_far_resonance_has_no_yield():
    truths = [RESONANCES[0], RESONANCES[3]], [(160, 8, 5e3, -1.0)]
    counts = [reference.bin_integrals(spectrum_of(each), EDGES) for each in truths]
    spectrum = f2f.fit_spectrum(
        [f2f.Channel((counts[0], EDGES)), f2f.Channel((counts[1], EDGES), (120, 200))]
    )
    assert least_pull(spectrum.solutions(), truths[0]) < 0.2
    first, _ = spectrum.solutions(1)
    assert first.n_signal[0] == first.phase[0] == (0, 0)
    assert first.n_signal[1].value == pytest.approx(5e3, abs=0.2 * first.n_signal[1].error)
    with pytest.raises(ValueError, match="channel must"):
        spectrum.solutions(2)


@pytest.mark.tensorflow
def test_events_on_a_caller_s_background():
    truth = [(125, 6, 2e3, 1.0)]
    density = spectrum_of(truth, lambda x: falling(x) / 20)
    events = reference.draw(density, (90, 170), np.random.default_rng(2))
    spectrum = f2f.fit_spectrum(events, background=f2f.SmoothBackground((90, 170), 1))
    assert len(solutions := spectrum.solutions()) == 2
    assert least_pull(solutions, truth) < 3


def test_plain_peaks_have_one_solution():
    counts = reference.bin_integrals(lambda x: falling(x) + reference.signal(x, 125, 4, 3e4, 0), EDGES)
    (only,) = f2f.fit_spectrum((counts, EDGES), interference=False).solutions()
    assert only.n_signal[0].value == pytest.approx(3e4, rel=1e-3)
    assert only.phase == ((0, 0),)


def test_a_background_that_interferes_is_not_called_incoherent():
    with pytest.warns(f2f.F2FWarning, match="incoherent background fits significantly worse"):
        (only,) = fitted([(125, 6, 2e4, 0.0)]).solutions(coherent=False)
    assert not only.valid
    assert "NOT VALID" in repr(only)


@pytest.mark.filterwarnings("ignore:(?!Of 2|No amplitude):zfit_f2f.F2FWarning")
@pytest.mark.parametrize(("depth", "said"), [(1.0, "Of 2 solutions only 1"), (1.5, "No amplitude gives")])
def test_a_dip_to_zero_merges_the_solutions_and_a_deeper_one_has_none(depth, said):
    x = np.linspace(100, 150, 80)
    y = 10 * (1 - depth * 750**2 / ((x**2 - 125**2) ** 2 + 750**2))
    spectrum = f2f.fit_spectrum(f2f.Points(x, y - 0.02, np.full(80, 0.2)), resonances=1, background=0)
    with pytest.warns(f2f.F2FWarning) as issued:
        solutions = spectrum.solutions()
    assert [str(each.message) for each in issued] == list(solutions.warnings)
    assert any(said in each for each in solutions.warnings)
    assert [each.valid for each in solutions] == [depth == 1]


def test_what_has_no_solutions_is_refused():
    with pytest.raises(ValueError, match="no resonance"):
        fitted([]).solutions()
    many = [(m, 2, 1e4, 1.0) for m in range(65, 190, 20)]
    spectrum = fitted(many, background=lambda x: 2e4 + 0 * x, resonances=[(m, 2) for m, *_ in many])
    with pytest.raises(ValueError, match=r"7 poles.* limit is 6"):
        spectrum.solutions()
    with pytest.raises(TypeError, match="coherent must be True or False"):
        spectrum.solutions(coherent="no")


def test_they_print_in_columns_and_travel():
    spectrum = fitted(RESONANCES[2:3])
    solutions = spectrum.solutions()
    assert isinstance(solutions, tuple)
    (row,) = (line for line in str(solutions).splitlines() if line.startswith("n_signal_0"))
    assert all(str(each.n_signal[0]) in row for each in solutions)
    stored = f2f.from_dict(json.loads(json.dumps(solutions.to_dict(), allow_nan=False)))
    assert str(stored) == str(pickle.loads(pickle.dumps(solutions))) == str(solutions)
    with pytest.raises(ValueError, match="needs a cross section"):
        stored[0].gamma_ee("GeV", "nb")
    with pytest.raises(ValueError, match=r"SpectrumFit\.solutions needs the data"):
        f2f.from_dict(spectrum.to_dict()).solutions()
