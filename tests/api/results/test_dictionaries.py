import copy
import dataclasses
import inspect
import json
import math
import pickle
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import zfit_f2f as f2f
from zfit_f2f._api.records.storage import Stored

API = Path(__file__).parents[1]
SAMPLES = json.loads((API / "samples" / "results_v1.json").read_text())
NAMES = [each["format"] for each in SAMPLES]
SAMPLES += json.loads((API / "samples" / "results_v2.json").read_text())
SAMPLES += json.loads((API / "samples" / "results_v3.json").read_text())


def through_json(result):
    return f2f.from_dict(json.loads(json.dumps(result.to_dict(), allow_nan=False, sort_keys=True)))


def assert_same(found, wanted):
    """Compare all that is public, without the help of to_dict."""
    if dataclasses.is_dataclass(wanted):
        assert type(found) is type(wanted)
        for name in (each.name for each in dataclasses.fields(wanted) if each.name[0] != "_"):
            assert_same(getattr(found, name), getattr(wanted, name))
    elif isinstance(wanted, Mapping):
        assert_same(tuple(found.items()), tuple(wanted.items()))
    elif isinstance(wanted, tuple):
        for pair in zip(found, wanted, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(found, wanted, strict=isinstance(wanted, np.ndarray))


def leaves(content, path=()):
    """Yield the path to each entry, with the entry."""
    yield path, content
    if isinstance(content, dict | list):
        for key, each in content.items() if isinstance(content, dict) else enumerate(content):
            yield from leaves(each, (*path, key))


def assert_keeps_every_entry(restored, stored):
    """Only the version may differ, as a result is always written in the newest."""
    written = dict(leaves(restored.to_dict() | {"format_version": stored["format_version"]}))
    assert all(written[path] == each for path, each in leaves(stored) if not isinstance(each, dict | list))


def changed(dictionary, path, value):
    """Return a copy with one entry replaced, or for an ellipsis deleted."""
    owner = dictionary = copy.deepcopy(dictionary)
    for key in path[:-1]:
        owner = owner[key]
    if value is ...:
        del owner[path[-1]]
    else:
        owner[path[-1]] = value
    return dictionary


def test_every_result_class_has_a_sample():
    classes = [each for each in vars(f2f).values() if inspect.isclass(each) and hasattr(each, "to_dict")]
    assert sorted(each.__name__ for each in classes) == sorted(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_it_comes_back_whole_and_pickles(results, name):
    original = results[name]
    kinds = {type(each) for _, each in leaves(original.to_dict())}
    assert kinds <= {dict, list, str, int, float, bool, type(None)}
    restored = through_json(original)
    for each in restored, pickle.loads(pickle.dumps(restored)), copy.deepcopy(restored):
        assert_same(each, original)
        assert (str(each), repr(each), each.to_dict()) == (str(original), repr(original), original.to_dict())


@pytest.mark.parametrize("sample", SAMPLES, ids="{0[format]} {0[format_version]}".format)
def test_stored_samples_open_and_keep_every_entry(sample):
    assert_keeps_every_entry(f2f.from_dict(sample), sample)


def test_the_newest_version_of_each_format_has_a_sample(results):
    sampled = {(sample["format"], sample["format_version"]) for sample in SAMPLES}
    assert {(name, results[name].to_dict()["format_version"]) for name in NAMES} <= sampled


def test_spectra_of_version_1_have_one_reading_with_firm_resonances(samples):
    assert f2f.from_dict(samples["Resonance"]).is_firm is True
    before_formats = json.loads((API / "spectrum" / "samples" / "spectrum_fit_v1.json").read_text())
    for stored in samples["SpectrumFit"], before_formats:
        restored = f2f.from_dict(stored)
        for spectrum in restored, through_json(restored):
            assert spectrum.alternatives == ()
            assert math.isnan(spectrum.criterion)
            assert [resonance.is_firm for resonance in spectrum.resonances] == [True, True]


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["alternatives"], ..., "alternatives is missing"),
        (
            ["alternatives", 0, "resonances", 1, "is_firm"],
            ...,
            r"alternatives\[0\].resonances\[1\].is_firm is",
        ),
        (["alternatives", 0, "difference"], 3, r"alternatives\[0\].difference must be text"),
        (["format_version"], 4, "format version 4, but this release reads up to 3"),
    ],
)
def test_a_spectrum_of_version_2_must_have_its_readings(path, value, message):
    (sample,) = (each for each in SAMPLES if (each["format"], each["format_version"]) == ("SpectrumFit", 2))
    with pytest.raises(ValueError, match=message):
        f2f.from_dict(changed(sample, path, value))


def test_a_spectrum_that_is_its_own_alternative_is_refused(results):
    dictionary = results["SpectrumFit"].to_dict()
    dictionary["alternatives"] = [dictionary]
    with pytest.raises(ValueError, match="SpectrumFit is damaged"):
        f2f.from_dict(dictionary)


def test_infinite_is_told_from_unknown(results):
    dictionary = results["WidthLimit"].to_dict()
    assert (dictionary["expected"][4], dictionary["infinite"]) == (None, {"expected[4]": 1})
    odd = np.array([[-np.inf, np.nan], [np.inf, 1], [0, 0]])
    restored = through_json(dataclasses.replace(results["Scan"], significance=odd))
    np.testing.assert_array_equal(restored.significance, odd)
    assert not restored.significance.flags.writeable


@pytest.mark.parametrize(
    ("path", "shown"),
    [
        (
            "samples/resonance_fit_v1.json",
            ["F2F likelihood fit on (50, 200)\n", "125.00", "chi2 = 50.0 for 50"],
        ),
        (
            "spectrum/samples/spectrum_fit_v1.json",
            ["89.70 +- 0.26", "8.07 +- 0.60", "sample: on (50, 200)\n"],
        ),
    ],
)
def test_earlier_releases_print_what_they_hold(path, shown):
    stored = json.loads((API / path).read_text())
    restored = f2f.from_dict(stored)
    assert all(each in str(restored) for each in shown)
    assert str(through_json(restored)) == str(restored)
    assert_keeps_every_entry(restored, stored)
    for each in getattr(restored, "resonances", [restored]):
        factor = math.hypot(1, each.gamma.value / each.m.value)
        running = each.breit_wigner(lambda e: e**2)
        assert running.m.value == pytest.approx(each.m.value * factor)
        assert running.gamma.error == pytest.approx(each.gamma.error, rel=0.02)


def test_conventions_need_no_data(results):
    for original in results["ResonanceFit"], results["Resonance"]:
        assert_same(through_json(original).pole, original.pole)
    assert_same(through_json(results["SpectrumFit"]).resonances[1].pole, results["Resonance"].pole)


@pytest.mark.parametrize(
    ("name", "members"),
    [
        ("ResonanceFit", "interval breakdown stability model signal loss result"),
        ("SpectrumFit", "interval asimov toys models loss solutions"),
        ("Resonance", "breakdown signals"),
        ("Scan", "global_p0 limits"),
    ],
)
def test_what_needs_the_data_is_refused_by_name(samples, name, members):
    for member in members.split():
        with pytest.raises(ValueError, match=rf"{name}\.{member} needs the data.*read from a dictionary"):
            getattr(f2f.from_dict(samples[name]), member)()


@pytest.mark.parametrize("figure", ["fit", "contour", "coefficients"])
def test_figures_of_the_data_are_refused_by_name(samples, figure):
    with pytest.raises(ValueError, match=rf"plot\.{figure}.* needs the data"):
        getattr(f2f.plot, figure)(f2f.from_dict(samples["ResonanceFit"]))


@pytest.mark.parametrize(
    ("name", "figure"),
    [("Scan", "scan"), ("StrengthLimits", "limit"), ("WidthLimit", "limit"), ("ToyStudy", "toys")],
)
def test_it_is_drawn_again(results, name, figure):
    def lines(result):
        return [line.get_xydata() for axes in getattr(f2f.plot, figure)(result).axes for line in axes.lines]

    drawn = lines(results[name])
    assert len(drawn) > 1
    assert_same(tuple(lines(through_json(results[name]))), tuple(drawn))


@pytest.mark.parametrize(
    ("name", "path", "value", "message"),
    [
        ("Scan", ["format_version"], 2, "format version 2, but this release reads up to 1. Upgrade"),
        ("Scan", ["format_version"], "1", "format_version must be a whole number"),
        ("Scan", ["format_version"], ..., "not the dictionary of a result"),
        ("Scan", ["format"], "Unfolding", "'Unfolding', which is no result of this release"),
        ("Scan", ["relative"], ..., "Scan is damaged: relative is missing"),
        ("Scan", ["q", 2], ..., "q must have 3 entries, as there are 3 masses, but has 2"),
        ("Scan", ["valid", 1, 0], None, r"valid\[1\]\[0\] must be true or false, not None"),
        ("Scan", ["warnings"], "One.", "warnings must be a list"),
        ("WidthLimit", ["expected", 0], ..., "expected must have 5 entries"),
        ("ResonanceFit", ["parameters", 4], ..., "covariance must have . entries, as there are . parameters"),
        ("ResonanceFit", ["parameters", 1, "name"], "m", r"parameters\[1\].name must be a name of its own"),
        ("SpectrumFit", ["resonances", 1, "m", "error"], "0.3", r"resonances\[1\].m.error must be a number"),
        ("MassAndWidth", ["convention"], "other", "entries do not go together.*other"),
    ],
)
def test_damage_is_named(samples, name, path, value, message):
    with pytest.raises(ValueError, match=message):
        f2f.from_dict(changed(samples[name], path, value))


def test_other_things_are_refused(samples):
    with pytest.raises(TypeError, match=r"not str.*json\.load"):
        f2f.from_dict(json.dumps(samples["Scan"]))
    with pytest.raises(ValueError, match="That of a PDF is read by"):
        f2f.from_dict(json.loads((API.parent / "pdf" / "samples" / "model_v1.json").read_text()))


@settings(max_examples=200)
@given(st.data(), st.sampled_from([..., None, "x", -1, 10**400, 0.5, True, [], [[]], {}]))
def test_any_damage_gives_a_value_error_or_a_result_that_works(data, value):
    sample = data.draw(st.sampled_from(SAMPLES))
    path = data.draw(st.sampled_from([path for path, _ in leaves(sample) if path]))
    try:
        restored = f2f.from_dict(changed(sample, path, value))
    except ValueError as error:
        assert "dictionary" in str(error) or "version" in str(error)  # noqa: PT017
    else:
        assert repr(through_json(restored)) == repr(restored)


class Several(Stored, tuple[f2f.Estimate, ...]):
    warnings: tuple[str, ...]


def test_a_result_may_be_a_tuple():
    original = Several([f2f.Estimate(1.0, 0.1), f2f.Estimate(2.0, 0.2)])
    original.warnings = ("They merge.",)
    restored = through_json(original)
    assert (type(restored), restored, restored.warnings) == (Several, original, original.warnings)
