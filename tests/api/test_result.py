import copy
import dataclasses
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest

import lazy_zfit as zfit
import reference
import zfit_f2f as f2f

WINDOW = reference.PAPER_WINDOW


def events(seed=5):
    return reference.draw(lambda x: reference.explicit(x, b=1e4, r=0.05), WINDOW, np.random.default_rng(seed))


@pytest.fixture(scope="module")
def result():
    return f2f.fit(events(), f2f.SmoothBackground(WINDOW, 1))


@pytest.mark.tensorflow
def test_it_is_frozen(result):
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.m = f2f.Estimate(1.0, 1.0)
    with pytest.raises(ValueError, match="read-only"):
        result.covariance[0, 0] = 0


@pytest.mark.tensorflow
def test_a_later_fit_with_the_same_background_changes_no_number():
    background = f2f.SmoothBackground(WINDOW, 1)
    first = f2f.fit(events(), background)
    interval = first.interval("m")
    second = f2f.fit(events(6), background)
    assert first.interval("m") == pytest.approx(interval, abs=1e-3)
    assert float(first.signal.params["m"]) == first.m.value != second.m.value
    assert float(background.get_yield()) == second.parameters["background yield"].value
    first.result.update_params()
    assert float(background.get_yield()) == first.parameters["background yield"].value


@pytest.mark.tensorflow
@pytest.mark.parametrize("binned", [False, True])
def test_the_zfit_objects_are_at_the_same_minimum(binned):
    data = np.histogram(events(), 100, WINDOW) if binned else events()
    result = f2f.fit(data, f2f.SmoothBackground(WINDOW, 1))
    gamma = result.signal.params["gamma"]
    assert result.result.valid
    assert result.loss.model[0].get_params() == result.model.get_params()
    assert result.result.hesse(gamma)[gamma]["error"] == pytest.approx(result.gamma.error, rel=0.01)
    minos = result.result.errors(gamma)[0][gamma]
    ends = result.gamma.value + np.array([minos["lower"], minos["upper"]])
    np.testing.assert_allclose(result.interval("gamma"), ends, atol=0.03 * result.gamma.error)
    assert zfit.minimize.Minuit().minimize(result.loss).fmin == pytest.approx(result.result.fmin, abs=1e-3)


def structure(value):
    if isinstance(value, dict):
        return {key: structure(entry) for key, entry in value.items()}
    return [structure(entry) for entry in value[:1]] if isinstance(value, list) else type(value)


@pytest.mark.tensorflow
def test_to_dict_is_plain_json_in_the_stored_format(result):
    stored = json.loads((Path(__file__).parent / "samples" / "resonance_fit_v1.json").read_text())
    written = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert written == result.to_dict()
    assert (written["format_version"], stored["format_version"]) == (2, 1)
    assert structure(written).items() >= structure(stored).items()
    assert written["gamma"] == result.gamma._asdict()
    assert np.sqrt(np.diag(written["covariance"])) == pytest.approx(
        [p["error"] for p in written["parameters"]]
    )


@pytest.mark.tensorflow
def test_tables_show_the_numbers(result):
    value, error = str(result.gamma).split(" +- ")
    for table in (str(result), result._repr_html_()):
        assert all(text in table for text in ("gamma", value, error, "Goodness of fit"))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (90.98512, 0.0372, "90.985 +- 0.037"),
        (9463.0, 118.0, "9460 +- 120"),
        (1.234, 0.0996, "1.23 +- 0.10"),
        (-0.001, 2.0, "0.0 +- 2.0"),
        (1.25e11, 3e8, "1.2500e+11 +- 3.0e+08"),
        (10.0, 0.0, "10 (fixed)"),
        (10.0, np.nan, "10 +- unknown"),
    ],
)
def test_estimates_round_to_their_error(value, error, text):
    assert str(f2f.Estimate(value, error)) == text


@pytest.mark.tensorflow
@pytest.mark.parametrize(
    ("arguments", "message"), [(("mass",), "name must be one of"), (("m", 68), "cl must")]
)
def test_bad_interval_arguments_are_named(result, arguments, message):
    with pytest.raises(ValueError, match=message):
        result.interval(*arguments)


@pytest.mark.tensorflow
@pytest.mark.parametrize("kind", ["ours", "zfit", "coefficients", "points"])
@pytest.mark.parametrize("send", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_it_can_travel_between_processes_and_still_answers(kind, send):
    if kind == "points":
        x = np.linspace(*WINDOW, 61)
        original = f2f.fit_cross_section(x, 40 + reference.signal(x, 125, 10, 300, -300), 1.0, degree=0)
    elif kind == "zfit":
        slope = zfit.Parameter("slope", -0.002)
        original = f2f.fit(events(), zfit.pdf.Exponential(slope, zfit.Space("x", *WINDOW)))
    else:
        original = (f2f.fit if kind == "ours" else f2f.fit_coefficients)(
            events(), f2f.SmoothBackground(WINDOW, 1)
        )
    assert original.result.valid
    sent = send(original)
    assert sent.to_dict() == original.to_dict()
    assert not sent.covariance.flags.writeable
    assert sent.interval("gamma") == pytest.approx(original.interval("gamma"))
    assert float(sent.loss.value()) == pytest.approx(float(original.loss.value()))
    assert sent.signal.params["m"] is not original.signal.params["m"]


@pytest.mark.tensorflow
def test_a_model_that_cannot_travel_is_refused_by_cause():
    sigmas = (0.1 for _ in iter(int, 1))
    result = f2f.fit(events(), f2f.SmoothBackground(WINDOW, 1), resolution=lambda m: next(sigmas))
    with pytest.raises(TypeError, match=r"fit's model cannot be copied or sent.*generator"):
        pickle.dumps(result)


@pytest.mark.tensorflow
def test_zfit_s_result_warns_that_its_errors_ignore_weights():
    x = events()
    weighted = f2f.fit(
        zfit.Data(x, obs=zfit.Space("x", *WINDOW), weights=np.full(x.size, 4.0)),
        f2f.SmoothBackground(WINDOW, 1),
    )
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always", f2f.F2FWarning)
        stock = weighted.result
    assert "does not correct" in str(issued[0].message)
    m = weighted.signal.params["m"]
    ends = stock.errors([m])[0][m]
    assert ends["upper"] - ends["lower"] == pytest.approx(weighted.m.error, rel=0.05)  # half of two errors


def test_a_format_applies_to_the_value_and_to_the_error():
    estimate = f2f.Estimate(90.98512, 0.0372)
    assert (
        f"{estimate:.3f}, {estimate:+.1e}, {estimate}"
        == f"90.985 +- 0.037, +9.1e+01 +- 3.7e-02, {estimate!s}"
    )
    assert f"{f2f.Estimate(10, 0):.1f}, {f2f.Estimate(10, np.nan):.1f}" == "10.0 (fixed), 10.0 +- unknown"
    stored = {"format": "GlobalP0", "format_version": 1, "value": 2e-5, "significance": 4.1}
    measured = f2f.from_dict({**stored, "error": 1e-6, "is_bound": False})
    bound = f2f.from_dict({**stored, "error": None, "is_bound": True})
    assert f"{measured:.1e}, {measured}" == "2.0e-05 +- 1.0e-06, (2.00 +- 0.10)e-5 (4.1 sigma)"
    assert f"{bound:.1e}, {bound}" == "below 2.0e-05, below 2e-05 (a bound: at least 4.1 sigma)"
