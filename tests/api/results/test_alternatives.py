"""The other readings of a spectrum as users meet them: printed, stored, and as fits in their own right."""

import copy
import json
import pickle
import re

import numpy as np
import pytest
import two_readings
from scipy import special
from two_readings import CENTRES, EDGES

import lazy_zfit as zfit
import reference
import zfit_f2f as f2f

MEANING = "another reading of the spectrum lacks this resonance"


@pytest.fixture(scope="module")
def spectrum():
    return two_readings.fitted()


@pytest.fixture(scope="module")
def other(spectrum):
    (alternative,) = spectrum.alternatives
    return alternative


def unwrapped(result):
    return " ".join(str(result).split())


def html_rows(result):
    rows = re.findall(r"<tr>(.*?)</tr>", result._repr_html_())
    return [re.findall(r"<t[dh].*?>(.*?)</t[dh]>", row) for row in rows]


def all_displays(result):
    return str(result), result._repr_html_(), result.to_latex()


def test_the_alternative_has_the_weak_resonance_and_only_that_is_not_firm(spectrum, other):
    assert [resonance.is_firm for resonance in spectrum.resonances] == [True]
    assert [resonance.is_firm for resonance in other.resonances] == [True, False]
    weak = other.resonances[1]
    assert (weak.m.value, weak.gamma.value) == pytest.approx((150, 6), abs=0.05)
    assert isinstance(spectrum.alternatives, tuple)
    assert other.alternatives == ()


def test_only_the_first_reading_s_warnings_are_issued():
    with pytest.warns(f2f.F2FWarning) as issued:
        result = f2f.fit_spectrum((two_readings.counts(), EDGES))
    assert tuple(str(warning.message) for warning in issued) == result.warnings
    assert sum("alternatives" in sentence for sentence in result.warnings) == 1


def test_tables_list_each_alternative_with_its_relative_criterion(with_alternative):
    (other,) = with_alternative["alternatives"]
    long = "with <plain> peaks, " + "and so on " * 20 + "to the end"
    readings = [
        other | {"criterion": 38.76, "difference": long},
        other | {"criterion": 43, "difference": "x"},
    ]
    result = f2f.from_dict(with_alternative | {"criterion": 40, "alternatives": readings})
    listing = result.alternatives
    for shown in result, listing, pickle.loads(pickle.dumps(listing)):
        assert f" 0 -1.2 {long} 1 +3.0 x " in unwrapped(shown)
        assert "2 alternative readings" in str(shown)
        assert max(map(len, str(shown).splitlines())) <= 100
        escaped = long.replace("<plain>", "&lt;plain&gt;")
        assert html_rows(shown)[-2:] == [["0", "-1.2", escaped], ["1", "+3.0", "x"]]


def test_an_alternative_says_that_it_is_one_and_how_it_differs(spectrum, other):
    difference = spectrum.to_dict()["alternatives"][0]["difference"]
    assert "150" in difference
    for shown in unwrapped(other), other._repr_html_():
        assert "an alternative reading: 2 resonances" in shown
        assert f"differs from the first reading: {difference}." in shown
    assert str(other.alternatives).startswith("no alternative reading\n")


def test_a_resonance_that_is_not_firm_is_marked_wherever_it_shows(other):
    strong, weak = other.resonances
    for shown in other, other.resonances:
        assert [row[-1] for row in html_rows(shown)] == ["remark", "", "not firm"]
        assert [line[0] for line in str(shown).splitlines() if line.endswith("  not firm")] == ["1"]
        assert MEANING in str(shown)
        assert MEANING in shown._repr_html_()
    for shown in str(weak), weak._repr_html_():
        assert "not firm" in shown
        assert MEANING in shown
    assert "firm" not in str(strong) + strong._repr_html_()


def test_a_fit_with_no_alternative_does_not_speak_of_readings(results):
    assert results["SpectrumFit"].alternatives == ()
    for shown in all_displays(results["SpectrumFit"]):
        assert not re.search("firm|alternative|reading|criterion|remark", shown, re.IGNORECASE)


def test_a_channel_with_no_background_is_not_said_to_have_yours():
    peak = reference.bin_integrals(lambda x: reference.signal(x, 90, 5, 8000, 0), EDGES)
    result = two_readings.fitted((peak, EDGES), background=False, resonances=1)
    for shown in all_displays(result):
        assert "no background, on (50, 200)" in shown
        assert "your" not in shown
    assert html_rows(result.backgrounds)[1][0] == "none"


@pytest.mark.parametrize("name", ["ResonanceFit", "SpectrumFit"])
def test_a_goodness_of_fit_that_is_nan_is_not_tested_whatever_its_degrees_of_freedom(samples, name):
    for shown in all_displays(f2f.from_dict(samples[name] | {"gof": None, "chi2": 40.0, "dof": 40})):
        assert "not tested" in shown
        assert "degrees of freedom" not in shown


def test_nor_does_a_table_of_refits_show_nan_for_it(samples):
    samples["Stability"]["nominal"]["gof"] = None
    assert html_rows(f2f.from_dict(samples["Stability"]))[1][-2:] == ["not tested", "yes"]


def through_json(result):
    return f2f.from_dict(json.loads(json.dumps(result.to_dict(), allow_nan=False)))


def through_pickle(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize(
    "copied",
    [through_json, through_pickle, copy.deepcopy, lambda result: through_pickle(through_json(result))],
)
def test_readings_come_back_whole(spectrum, other, copied):
    again = copied(spectrum)
    for restored, original in (again, spectrum), (again.alternatives[0], other), (copied(other), other):
        assert all_displays(restored) == all_displays(original)
        assert (restored.criterion, restored.warnings) == (original.criterion, original.warnings)
        assert len(restored.alternatives) == len(original.alternatives)
    weak = copied(other.resonances[1])
    assert (weak.is_firm, weak.m) == (False, other.resonances[1].m)


def test_pickled_alternatives_keep_their_data(spectrum, other):
    for restored in through_pickle(spectrum).alternatives[0], through_pickle(other):
        np.testing.assert_allclose(
            restored.curves(CENTRES)["total"], two_readings.density(CENTRES), rtol=1e-3
        )
    weak = through_pickle(other.resonances[1])
    assert np.linalg.norm(list(weak.breakdown("m").values())) == pytest.approx(weak.m.error)


def test_an_alternative_answers_with_its_own_model(spectrum, other):
    weak = reference.signal(CENTRES, 150, 6, two_readings.WEAK, 0)
    np.testing.assert_allclose(other.curves(CENTRES)["resonance 1"], weak, atol=1)
    assert "resonance 1" not in spectrum.curves(CENTRES)
    np.testing.assert_allclose(other.asimov()[0], two_readings.counts(), rtol=1e-3)
    assert other.to_pandas().loc["m_1", "value"] == pytest.approx(150, abs=0.05)
    low, high = other.interval("m_1")
    assert low < 150 < high
    assert high - low == pytest.approx(2 * other.resonances[1].m.error, rel=0.3)
    solutions = other.solutions()
    assert len(solutions) == 2**2
    assert all(solution.m[1].value == pytest.approx(150, abs=0.1) for solution in solutions)


def deviance(model, counts):
    return 2 * special.kl_div(counts, np.asarray(model.to_binned(150).counts())).sum()


@pytest.mark.tensorflow
def test_an_alternative_s_zfit_objects_are_at_its_own_values(spectrum, other):
    assert deviance(other.models[0], two_readings.counts()) < 0.01
    gain = 2 * float(spectrum.loss.value(full=True) - other.loss.value(full=True))
    assert gain == pytest.approx(deviance(spectrum.models[0], two_readings.counts()), abs=0.02)
    assert float(other.resonances[1].signals[0].params["m"]) == pytest.approx(150, abs=0.05)


@pytest.mark.tensorflow
@pytest.mark.parametrize("role", ["resolution", "background"])
def test_the_caller_s_parameter_stays_with_the_first_reading(role):
    if role == "resolution":
        parameter, truth = zfit.Parameter("own", 1.5, 0.5, 4), 2.0
        counts = two_readings.counts(sigma=truth, weak=950)
        options = {"resolution": parameter, "background": 0}
    else:
        parameter, truth = zfit.Parameter("own", 0.01, -0.5, 0.5), 0.0
        background = zfit.pdf.Chebyshev(zfit.Space("x", 50, 200), [parameter])
        counts, options = two_readings.counts(), {"background": background}
    first = two_readings.fitted((counts, EDGES), **options)
    (other,) = (reading for reading in first.alternatives if len(reading.resonances) == 2)
    value, error = first.parameters["own"]
    assert abs(value - truth) > 0.1 * error

    (its_own,) = (each for each in other.loss.get_params() if each.name == "own")
    assert float(its_own) == pytest.approx(truth, abs=0.02 * error)
    assert deviance(other.models[0], counts) < 0.01
    assert float(parameter) == value
    assert any(each is parameter for each in first.loss.get_params())
    assert f2f.discovery(other, 1).q == pytest.approx(deviance(first.models[0], counts), abs=0.5)
    assert float(parameter) == value
