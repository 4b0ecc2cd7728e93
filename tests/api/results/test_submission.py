import dataclasses
import json
import sys

import numpy as np
import pytest
import yaml
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from scipy import linalg

import zfit_f2f as f2f

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")  # the validator leaves files open


def submitted(dictionary, folder, unit="GeV"):
    """Return the tables of a valid submission: each has its description, and its columns by name."""
    assert f2f.from_dict(dictionary).to_hepdata(folder, unit=unit) == folder
    validator = FullSubmissionValidator()
    assert validator.validate(directory=str(folder)), [
        each.message for messages in validator.get_messages().values() for each in messages
    ]
    tables = {}
    for entry in list(yaml.safe_load_all((folder / "submission.yaml").read_text()))[1:]:
        content = yaml.safe_load((folder / entry["data_file"]).read_text())
        columns = content["independent_variables"] + content["dependent_variables"]
        tables[entry["name"]] = entry | {each["header"]["name"]: each for each in columns}
    return tables


def values(column):
    return [each["value"] for each in column["values"]]


@pytest.mark.parametrize(
    "name", ["ResonanceFit", "SpectrumFit", "Solutions", "Scan", "StrengthLimits", "WidthLimit", "UpperLimit"]
)
def test_it_is_valid_and_carries_the_warnings_and_the_result(samples, name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    dictionary = samples[name] | {"warnings": ["Take care."]}
    tables = submitted(dictionary, folder := tmp_path / "new" / "folder")
    assert all("Warning: Take care." in each["description"] for each in tables.values())
    assert json.loads((folder / f"{name}.json").read_text()) == f2f.from_dict(dictionary).to_dict()
    assert ([each.name for each in tmp_path.iterdir()], capsys.readouterr().out) == (["new"], "")


def test_a_fit_keeps_the_digits_that_its_errors_need(samples, tmp_path):
    dictionary = samples["SpectrumFit"]
    dictionary["resonances"][0] |= {
        "m": {"value": 3096.900217, "error": 0.0061234},
        "gamma": {"value": 0.0926, "error": 0},
    }
    dictionary["resonances"][1]["gamma"]["error"] = None
    tables = submitted(dictionary | {"valid": False}, tmp_path, "MeV")
    found = tables["Resonances"]
    assert found["m"]["header"]["units"] == "MeV"
    assert found["m"]["values"][0] == {
        "value": 3096.90022,
        "errors": [{"label": "total", "symerror": 0.00612}],
    }
    assert found["gamma"]["values"][0] == {"value": 0.0926}
    assert values(found["Remark on gamma"]) == ["fixed", "error unknown"]
    assert "NOT VALID" in found["description"]
    np.testing.assert_allclose(
        values(tables["Covariance"]["Covariance"]), np.ravel(dictionary["covariance"]), rtol=1e-11
    )


def test_a_spectrum_with_no_resonance_has_no_empty_table(samples, tmp_path):
    assert list(submitted(samples["SpectrumFit"] | {"resonances": []}, tmp_path)) == [
        "Parameters",
        "Covariance",
    ]


def test_alternatives_have_a_table_whose_numbers_stay_numbers(with_alternative, tmp_path):
    (other,) = with_alternative["alternatives"]
    with_alternative["criterion"] = 40.0
    other |= {"criterion": 42.5, "difference": "with <b>$x$", "warnings": ["Take care."]}
    with_alternative["alternatives"].append(other | {"criterion": 39.0, "resonances": [], "warnings": []})
    tables = submitted(with_alternative, tmp_path)
    assert list(tables) == ["Resonances", "Alternatives", "Parameters", "Covariance"]
    assert "Remark" not in tables["Resonances"]
    table = tables["Alternatives"]
    assert (values(table["Alternative"]), values(table["Relative criterion"])) == ([0, 0, 1], [2.5, 2.5, -1])
    assert values(table["m"]) == [pytest.approx(90, abs=0.1), pytest.approx(150, abs=0.5), "-"]
    assert values(table["Remark"]) == ["-", "not firm", "no resonance"]
    assert r"Alternative 0: with &lt;b&gt;\$x\$." in table["description"]
    assert "Warning: Take care. Alternative 1" in table["description"]
    assert len(f2f.from_dict(json.loads((tmp_path / "SpectrumFit.json").read_text())).alternatives) == 2


def test_a_resonance_that_is_not_firm_is_marked_among_the_parameters_too(with_alternative, tmp_path):
    tables = submitted(f2f.from_dict(with_alternative).alternatives[0].to_dict(), tmp_path)
    assert values(tables["Resonances"]["Resonance"]) == [0, 1]
    assert values(tables["Resonances"]["Remark"]) == ["-", "not firm"]
    remarks = zip(
        values(tables["Parameters"]["Parameter"]), values(tables["Parameters"]["Remark"]), strict=True
    )
    assert [name for name, remark in remarks if remark == "not firm"] == ["m_1 [GeV]", "gamma_1 [GeV]"]
    assert all("Not firm: another reading" in table["description"] for table in tables.values())


def test_failed_points_stay_and_are_marked(samples, tmp_path):
    dictionary = samples["StrengthLimits"]
    dictionary["observed"][0][1], dictionary["valid"][0][1] = None, False
    table = submitted(dictionary | {"relative": True}, tmp_path / "limits")["Limits"]
    assert (values(table["m"]), values(table["gamma / m"])) == ([70, 70, 90, 90, 110, 110], [2, 5] * 3)
    assert values(table["Observed"])[:3] == [
        pytest.approx(dictionary["observed"][0][0], rel=1e-5),
        "-",
        pytest.approx(dictionary["observed"][1][0], rel=1e-5),
    ]
    np.testing.assert_allclose(
        values(table["Expected, -2 sigma"]), np.ravel(dictionary["expected"][0]), rtol=1e-5
    )
    assert values(table["Remark"]) == ["-", "no limit", "-", "-", "few events", "few events"]
    table = submitted(samples["WidthLimit"], tmp_path / "width")["Upper limit"]
    assert (values(table["Width"]), values(table["Remark"])[-1]) == (
        [1.36, 0.5, 0.75, 1.5, 1.87, "-"],
        "not reached",
    )


def test_labels_stay_text(samples, tmp_path):
    dictionary, label = samples["ResonanceFit"], r"$x$ \(y\) <b>é" + "\n---\n"
    for parameter, name in zip(dictionary["parameters"][2:], [label, "1-2", "-", "null"], strict=True):
        parameter["name"] = name
    table = submitted(dictionary | {"warnings": [label]}, tmp_path, "$u$")["Parameters"]
    assert values(table["Parameter"])[1:] == [
        r"gamma [\$u\$]",
        r"\$x\$ \\(y\\) <b>é ---",
        '"1-2"',
        '"-"',
        "null",
    ]
    assert table["description"].endswith(r"\$x\$ \\(y\\) &lt;b&gt;é ---")


def searched(masses, widths, **options):
    edges = np.linspace(60, 120, 61)
    data = np.random.default_rng(1).poisson(np.full(60, 2000)), edges
    return f2f.scan(data, 0, masses, widths, progress=False, **options)


@pytest.mark.parametrize(
    ("masses", "widths", "relative", "axis", "qualifier"),
    [
        ([80, 90, 100], [2.5], False, "m", {"name": "gamma", "value": 2.5, "units": "GeV"}),
        ([80, 90, 100], [0.03], True, "m", {"name": "gamma / m", "value": 0.03}),
        ([90.0000125], [1, 2, 4], False, "gamma", {"name": "m", "value": 90.0000125, "units": "GeV"}),
        ([90], [2], False, "m", {"name": "gamma", "value": 2, "units": "GeV"}),
        ([90, 90 + 1e-12, 100], [2], False, "m", {"name": "gamma", "value": 2, "units": "GeV"}),
    ],
)
def test_an_axis_with_one_value_is_a_qualifier(tmp_path, masses, widths, relative, axis, qualifier):
    scan = searched(masses, widths, relative=relative)
    scan.to_hepdata(tmp_path / "scan", unit="GeV")
    scan.limits().to_hepdata(tmp_path / "limits", unit="GeV")
    for name in "scan/local_tests", "scan/amplitudes", "limits/limits":
        table = yaml.safe_load((tmp_path / f"{name}.yaml").read_text())
        (independent,) = table["independent_variables"]
        assert independent["header"]["name"] == axis
        assert values(independent) == pytest.approx(masses if axis == "m" else widths, rel=1e-15, abs=0)
        assert all(column["qualifiers"] == [qualifier] for column in table["dependent_variables"])
    assert FullSubmissionValidator().validate(directory=str(tmp_path / "scan"))


def test_our_reader_reads_the_amplitudes_at_one_width(tmp_path):
    scan = searched([80, 90, 100], [2.5])
    points = f2f.Points.from_hepdata(scan.to_hepdata(tmp_path, unit="GeV"), table="Amplitudes", column=1)
    assert points.x.tolist() == [80, 90, 100]
    np.testing.assert_allclose(points.y, scan.n_asym[:, 0], atol=0.005 * scan.n_asym_error.max())
    np.testing.assert_allclose(points.covariance.diagonal() ** 0.5, scan.n_asym_error[:, 0], rtol=0.005)


def test_an_infinite_limit_is_told_from_a_failed_one(samples, tmp_path):
    limits = f2f.from_dict(samples["StrengthLimits"])
    observed = limits.observed.copy()
    observed[0, 1] = np.inf
    table = submitted(dataclasses.replace(limits, observed=observed).to_dict(), tmp_path)["Limits"]
    assert values(table["Observed"])[1] == "-"
    assert values(table["Remark on infinite limits"])[:3] == ["-", "not reached", "-"]


# In YAML a Greek letter takes six bytes, so the second table proves too large only once it is written.
@pytest.mark.parametrize(
    ("count", "name"), [(400, "background coefficient"), (30, "\u03c8" * 1000)], ids=["many", "long"]
)
def test_a_covariance_over_10_mb_is_abridged_and_attached_in_full(samples, tmp_path, count, name):
    dictionary = samples["ResonanceFit"]
    nuisances = [{"name": f"{name}{index}", "value": 1.0, "error": 0.5} for index in range(count)]
    dictionary["parameters"] += nuisances
    covariance = linalg.block_diag(dictionary["covariance"], np.eye(count) / 4)
    with pytest.warns(f2f.F2FWarning, match="Covariance would exceed .* abridged.* ResonanceFit.json"):
        tables = submitted(dictionary | {"covariance": covariance.tolist()}, tmp_path)
    assert values(tables["Covariance"]["Second parameter"]) == ["m [GeV]", "gamma [GeV]"] * 2
    np.testing.assert_allclose(values(tables["Covariance"]["Covariance"]), covariance[:2, :2].ravel())
    assert "all parameters is in the attached file" in tables["Covariance"]["description"]
    attached = f2f.from_dict(json.loads((tmp_path / "ResonanceFit.json").read_text()))
    np.testing.assert_array_equal(attached.covariance, covariance)


def test_a_result_with_no_numbers_is_refused(samples, tmp_path):
    nothing = {"resonances": [], "parameters": [], "covariance": [], "backgrounds": []}
    with pytest.raises(ValueError, match="gives no table"):
        f2f.from_dict(samples["SpectrumFit"] | nothing).to_hepdata(tmp_path / "new", unit="GeV")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["submission.yaml", "limits.yaml"])
def test_no_file_is_replaced(samples, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(FileExistsError, match=f"already holds {name}. Nothing was written"):
        f2f.from_dict(samples["StrengthLimits"]).to_hepdata(tmp_path, unit="GeV")
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [(name, "mine")]


def test_other_files_stay_and_are_warned_of(samples, tmp_path):
    (notes := tmp_path / "notes.txt").write_text("mine")
    limits = f2f.from_dict(samples["StrengthLimits"])
    with pytest.warns(f2f.F2FWarning, match="other files, such as notes.txt"):
        limits.to_hepdata(tmp_path, unit="GeV")
    with pytest.raises(NotADirectoryError, match="is a file"):
        limits.to_hepdata(notes, unit="GeV")
    assert (notes.read_text(), (tmp_path / "limits.yaml").exists()) == ("mine", True)


def test_bad_arguments_and_a_missing_library_are_named(samples, tmp_path, monkeypatch):
    scan = f2f.from_dict(samples["Scan"])
    with pytest.raises(TypeError, match="unit must be text"):
        scan.to_hepdata(tmp_path, unit=None)
    with pytest.raises(TypeError, match="folder must be a path"):
        scan.to_hepdata(None, unit="GeV")
    monkeypatch.setitem(sys.modules, "hepdata_lib", None)
    with pytest.raises(ImportError, match=r'pip install "zfit-f2f\[hepdata\]"'):
        scan.to_hepdata(tmp_path / "new", unit="GeV")
    assert not list(tmp_path.iterdir())


def test_our_reader_reads_curves_that_have_no_errors(samples, tmp_path):
    scan = searched([70, 80, 90, 100], [2.5], interference=False)
    limits, width_limit = scan.limits(), f2f.from_dict(samples["WidthLimit"])
    assert (scan.q == 0).any()  # which must not pass for an empty bin
    curves = {
        "Local tests": (scan, scan.masses, scan.q[:, 0]),
        "Limits": (limits, scan.masses, limits.observed[:, 0]),
        "CLs": (width_limit, width_limit.widths, width_limit.cls),
    }
    for name, (result, x, y) in curves.items():
        with pytest.warns(f2f.F2FWarning, match="the column has no errors"):
            points = f2f.Points.from_hepdata(result.to_hepdata(tmp_path / name, unit="GeV"), table=name)
        np.testing.assert_allclose([points.x, points.y], [x, y], rtol=1e-5)
        assert points._has_estimated_errors

    failed = dataclasses.replace(limits, observed=limits.observed * [[1], [np.nan], [1], [1]])
    with pytest.warns(f2f.F2FWarning) as issued:
        points = f2f.Points.from_hepdata(failed.to_hepdata(tmp_path / "failed", unit="GeV"))
    assert points.x.tolist() == [70, 90, 100]
    assert "1 of 4 rows is left out" in str(issued[0].message)
