"""The arguments of `fit_spectrum`, and all that its result offers."""

import dataclasses
import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import zfit

import reference
import zfit_f2f as f2f

pytestmark = pytest.mark.tensorflow

WINDOW = reference.PAPER_WINDOW
EDGES = np.linspace(*WINDOW, 101)
TRUTH = [(90, 5, 0.12, 2.0), (150, 7, 0.2, 4.5)]
EXPECTED = reference.bin_integrals(lambda x: reference.coherent(x, TRUTH, reference.turn_on), EDGES)
DATA = np.random.default_rng(1).poisson(EXPECTED), EDGES
EVENTS = np.random.default_rng(1).uniform(*WINDOW, 2000)
SAMPLE = Path(__file__).parent / "samples" / "spectrum_fit_v1.json"


@pytest.fixture(scope="module")
def result():
    return f2f.fit_spectrum([f2f.Channel(DATA, label="<b>$x$")])


def test_its_numbers_agree_with_one_another(result):
    assert list(result.parameters)[:4] == ["m_0", "gamma_0", "m_1", "gamma_1"]
    assert np.sqrt(result.covariance.diagonal()) == pytest.approx(
        [error for _, error in result.parameters.values()]
    )
    assert (
        np.linalg.eigvalsh(result.covariance / np.sqrt(np.outer(*[result.covariance.diagonal()] * 2))).min()
        > 0
    )
    for index, each in enumerate(result.resonances):
        assert (each.m, each.n_asym[0]) == (
            result.parameters[f"m_{index}"],
            result.parameters[f"n_asym_{index}"],
        )
    assert np.diff(result.interval("m_1"))[0] == pytest.approx(2 * result.resonances[1].m.error, rel=0.03)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.valid = False


def test_its_table_holds_the_resonances_and_keeps_a_label_as_text(result):
    assert all(
        str(each.m) in str(result) and str(each.gamma) in result._repr_html_() for each in result.resonances
    )
    assert "&lt;b&gt;$x$" in result._repr_html_()


def shape_of(content):
    if isinstance(content, dict):
        return {key: shape_of(value) for key, value in content.items()}
    return [shape_of(content[0])] if isinstance(content, list) and content else type(content)


def test_its_dictionary_is_json_with_all_keys_of_format_1(result):
    found, stored = json.loads(json.dumps(result.to_dict(), allow_nan=False)), json.loads(SAMPLE.read_text())
    assert shape_of(found).keys() >= shape_of(stored).keys()
    assert found["format_version"] == 3
    assert found["resonances"][1]["gamma"] == result.resonances[1].gamma._asdict()


def test_it_and_its_resonances_can_be_pickled(result):
    again = pickle.loads(pickle.dumps(result))
    assert again.to_dict() == result.to_dict()
    assert (
        float(pickle.loads(pickle.dumps(result.resonances[1])).signals[0].params["m"])
        == result.resonances[1].m.value
    )


def test_its_zfit_objects_are_at_the_same_minimum(result):
    (model,), first = result.models, result.resonances[0]
    counts = np.asarray(model.to_binned(100).counts())
    assert np.sum((DATA[0] - counts) ** 2 / counts) < 130
    assert counts.sum() == pytest.approx(DATA[0].sum(), abs=5)
    test = f2f.discovery(result.loss, list(first.signals))
    # The loss knows one background, where the resonance's own significance lets that be chosen anew.
    assert first.significance < test.significance
    theirs = zfit.minimize.Minuit().minimize(result.loss)
    mass = theirs.params[first.signals[0].params["m"]]["value"]
    assert mass == pytest.approx(first.m.value, abs=0.1 * first.m.error)


@pytest.mark.filterwarnings("ignore:.* toys had a warning such as. Another count")
def test_with_no_resonance_all_still_works():
    empty = f2f.fit_spectrum(EVENTS, WINDOW)
    assert empty.resonances == ()
    assert empty.valid
    assert "no resonance" in str(empty)
    assert float(empty.models[0].ext_integrate(WINDOW)[0]) == pytest.approx(2000, abs=0.5)
    assert np.isfinite(float(empty.loss.value()))
    assert "No resonance" in f2f.plot.fit(empty).axes[0].get_legend().get_title().get_text()
    study = empty.toys(3, seed=1, progress=False)
    assert study.counts.tolist() == [0, 0, 0]
    assert study.pulls("m").shape == (3, 0)


@pytest.mark.filterwarnings("ignore:.* toys had a warning such as. (Another count|The resonance near)")
def test_toys_repeat_the_whole_procedure_on_any_executor(result, capsys):
    study = result.toys(24, seed=5)
    assert "Toys" in capsys.readouterr().err
    assert study.count_right.value > 0.85
    assert study.resonances[1].true_m == result.resonances[1].m.value
    assert study.pulls("gamma").shape == (24, 2)
    assert np.nanstd([study.pulls("m"), study.pulls("gamma")]) == pytest.approx(0.95, abs=0.25)
    assert study.coverage("m_0").value == np.mean(np.abs(study.pulls("m_0")) < 1)
    assert "gamma_1" in str(study)
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_allclose(
            result.toys(3, seed=5, executor=pool, progress=False).pulls("m"), study.pulls("m")[:3], atol=1e-6
        )


def test_its_figure_has_each_channel_with_its_pulls_and_marks():
    both = f2f.fit_spectrum([f2f.Channel(DATA, label="$a"), f2f.Channel((EXPECTED, EDGES), (110, 200))])
    figure = f2f.plot.fit(both, unit="GeV")
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert [panel.get_title("left") for panel in figure.axes[::3]] == ["$a", "channel 1"]
    assert [[text.get_text() for text in panel.texts] for panel in figure.axes[1::3]] == [
        ["#0", "#1"],
        ["#1"],
    ]
    assert np.std([bar.get_height() for bar in figure.axes[2].patches]) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("data", "options", "error", "text"),
    [
        (EVENTS, {}, ValueError, "obs is missing"),
        ([], {}, ValueError, "data is an empty list"),
        (
            [f2f.Channel(DATA), f2f.Channel(EVENTS, label="mu")],
            {},
            ValueError,
            r"In channel 1 \('mu'\): obs is missing",
        ),
        ([f2f.Channel(DATA, resolution="wide")], {}, TypeError, "In channel 0: resolution must be"),
        ([f2f.Channel(DATA, label=3)], {}, TypeError, "label must be text"),
        ([f2f.Channel(DATA), DATA], {}, TypeError, r"data\[1\] is a tuple"),
        ([f2f.Channel(DATA)] * 51, {}, ValueError, "51 channels; the limit is 50"),
        (DATA, {"obs": (40, 200)}, ValueError, "reaches beyond the bins"),
        (DATA, {"resonances": 21}, ValueError, "resonances must be between 0 and 20"),
        (DATA, {"resonances": [(None, None)] * 21}, ValueError, "21 entries; the limit is 20"),
        (DATA, {"resonances": []}, ValueError, "resonances is an empty list"),
        (DATA, {"resonances": 1.5}, TypeError, "resonances must be None"),
        (DATA, {"resonances": True}, TypeError, "resonances must be an integer"),
        (DATA, {"resonances": (125, 10)}, TypeError, r"resonances\[0\] must be a pair"),
        (DATA, {"resonances": [(90, 5), (300, 5)]}, ValueError, r"resonances\[1\]: m starts at 300, outside"),
        (DATA, {"resonances": [(90, -5)]}, ValueError, "gamma starts at -5"),
        (DATA, {"resonances": [(np.nan, 5)]}, ValueError, "m must be finite"),
        (
            (DATA[0][:10], EDGES[:11]),
            {"resonances": 3},
            ValueError,
            "resonances asks for 3.* enough bins, events or points for 2",
        ),
        (EVENTS[:8], {"obs": WINDOW, "resonances": 2}, ValueError, "resonances asks for 2"),
        (DATA, {"background": 2.5}, TypeError, "background must be a zfit PDF or an integer"),
        (DATA, {"background": -1}, ValueError, "background must be between"),
        (DATA, {"background": "exp"}, TypeError, "background must be a zfit PDF"),
        (
            DATA,
            {"obs": WINDOW, "background": f2f.SmoothBackground((50, 140), 1)},
            ValueError,
            "share one window",
        ),
        (DATA, {"false_alarm": 0}, ValueError, "false_alarm must be"),
        (DATA, {"obs": WINDOW, "exclude": [(1, 2)]}, ValueError, "outside the window"),
    ],
)
def test_bad_input_is_named(data, options, error, text):
    with pytest.raises(error, match=text):
        f2f.fit_spectrum(data, **options)


def test_the_window_comes_from_a_zfit_data_or_a_background():
    events = zfit.Data(EVENTS, obs=zfit.Space("mass", 60, 180))
    assert f2f.fit_spectrum(events).models[0].obs == ("mass",)
    found = f2f.fit_spectrum(events, background=zfit.pdf.Uniform(70, 150, zfit.Space("mass", 70, 150)))
    assert found.to_dict()["channels"][0]["window"] == [70, 150]
    assert found.backgrounds[0].degree is None
