"""HEPData's CSV files and whole submissions, and tables that hold counts."""

import contextlib
import io
import os
import tarfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import zfit_f2f as f2f
from zfit_f2f import F2FWarning, Points
from zfit_f2f._data import files

CSV = """\
#: table_doi: 10.0000/example
#: name: Table 2
#: description: Two cross sections, in nb
#: data_file: Table2.yaml
#: keyword reactions: E+ E- --> X

#: RE,E+ E- --> X
SQRT(S) [GEV],SQRT(S) [GEV] LOW,SQRT(S) [GEV] HIGH,SIG [NB],stat +,stat -,"sys,lumi +","sys,lumi -"
1.5,1.0,2.0,40,3,-3,10%,-10%
2.25,2.0,2.5,120,6,-4,10%,-10%

#: RE,E+ E- --> Y
SQRT(S) [GEV],SQRT(S) [GEV] LOW,SQRT(S) [GEV] HIGH,SIG [NB],error +,error -
1.5,1.0,2.0,7,1,-1
2.25,2.0,2.5,8,2,-2
"""
SUBMISSION = {
    "submission.yaml": "comment: c\n---\nname: Table 1\ndata_file: a.yaml\n---\nname: Fig. 3\ndata_file: "
    "b.yaml\n",
    **{
        name: "independent_variables:\n- values: [{value: 1}, {value: 2}]\ndependent_variables:\n- values:\n"
        + 2 * f"  - {{value: {y}, errors: [{{symerror: 1}}]}}\n"
        for name, y in (("a.yaml", 5), ("b.yaml", 9))
    },
}


def written(folder, text, name="table.csv"):
    (path := folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


@pytest.mark.parametrize(
    "form",
    [
        str,
        lambda t: t.replace("\n", "\r\n"),
        lambda t: t.encode("utf-8-sig"),
        lambda t: t.encode("utf-16"),
        str.rstrip,
        lambda t: t.replace("SQRT(S)", "#sqrt{s}; x"),
        lambda t: t.replace("SIG [NB]", "2011"),
        lambda t: t.replace("SIG [NB]", "Data low"),
        lambda t: t.replace("--> Y", "--> Y,\nwith cuts, 5"),
        lambda t: t.replace("in nb", 'dependent_variables: "two\n\n1,2'),
        lambda t: t.replace("\n1.5,", "\n#DIV/0!,"),
        lambda t: t.replace('"', "'"),
    ],
)
def test_a_csv_download(tmp_path, form):
    path = written(tmp_path, form(CSV))
    points = Points.from_hepdata(path, correlated="sys,lumi")
    assert np.array([points.x, points.y, points.widths]).tolist() == [[1.5, 2.25], [40, 120], [1, 0.5]]
    assert points.covariance == pytest.approx(np.array([[9 + 16, 48], [48, 25 + 144]]))
    assert Points.from_hepdata(path, column=1, table="Table 2").covariance.diagonal().tolist() == [1, 4]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CSV[:-6], "line 15 has 4 cells"),
        (CSV.replace("stat -", "stat"), "independent variables"),
        (CSV.replace(',"sys,lumi -"', "").replace(",-10%", ""), "lacks the column of its other side"),
        ("x,y,error\n1,2,3\n", "pass its columns to Points"),
        ('#: name: a\nx,"y\n1,2', "not valid CSV"),
    ],
)
def test_a_csv_file_that_is_no_download(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        Points.from_hepdata(written(tmp_path, text))


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(st.integers(0, len(CSV)), st.integers(0, 9), st.text(',;"\n#:%+-.e019 x\t\0', max_size=4)),
        max_size=4,
    )
)
def test_a_damaged_csv_file_is_read_or_refused(tmp_path_factory, changes):
    text = CSV
    for at, length, new in changes:
        text = text[:at] + new + text[at + length :]
    with warnings.catch_warnings(), contextlib.suppress(ValueError):
        warnings.simplefilter("ignore", F2FWarning)
        points = Points.from_hepdata(written(tmp_path_factory.getbasetemp(), text))
        assert np.isfinite([points.x, points.y, points.covariance.diagonal()]).all()


def packed(folder, kind):
    if kind == "folder":
        for name, text in SUBMISSION.items():
            written(folder, text, name)
        return folder
    path = folder / f"download.{kind}"
    with zipfile.ZipFile(path, "w") if kind == "zip" else tarfile.open(path, "w:gz") as archive:
        for name, text in SUBMISSION.items():
            if kind == "zip":
                archive.writestr(f"HEPData-1/{name}", text)
            else:
                (member := tarfile.TarInfo(f"../HEPData-1/{name}")).size = len(text)
                archive.addfile(member, io.BytesIO(text.encode()))
    return path


@pytest.mark.parametrize("kind", ["folder", "zip", "tar.gz"])
def test_a_table_of_a_submission_is_found_by_its_name(tmp_path, kind):
    path = packed(tmp_path, kind)
    before = sorted(tmp_path.parent.rglob("*.yaml"))
    assert [Points.from_hepdata(path, table=name).y[0] for name in ("Table 1", "fig.3", "b.yaml")] == [
        5,
        9,
        9,
    ]
    with pytest.raises(ValueError, match=r"Name one with table=: 'Table 1', 'Fig. 3'"):
        Points.from_hepdata(path)
    with pytest.raises(ValueError, match="no tables are named 'Table 7'"):
        Points.from_hepdata(path, table="Table 7")
    assert sorted(tmp_path.parent.rglob("*.yaml")) == before


@pytest.mark.parametrize("kind", ["zip", "tar.gz"])
@pytest.mark.parametrize(
    ("limit", "cause"), [("MAX_FILES", "files, which is the limit"), ("MAX_UNPACKED", "unpacks to over")]
)
def test_an_archive_has_limits(tmp_path, monkeypatch, kind, limit, cause):
    monkeypatch.setattr(files, limit, 2)
    with pytest.raises(ValueError, match=cause):
        Points.from_hepdata(packed(tmp_path, kind), table="Table 1")


@settings(max_examples=100)
@given(st.sampled_from(["zip", "tar.gz"]), st.floats(0, 1), st.integers(0, 40), st.binary(max_size=3))
def test_a_damaged_archive_gives_the_right_table_or_a_refusal(tmp_path_factory, kind, where, length, new):
    content = (path := packed(tmp_path_factory.getbasetemp(), kind)).read_bytes()
    path.write_bytes(content[: (at := int(where * len(content)))] + new + content[at + length :])
    with contextlib.suppress(ValueError):
        assert Points.from_hepdata(path, table="Fig. 3").y.tolist() == [9, 9]


def errors_of(folder, **sizes):
    names = "".join(f',"{label} +","{label} -"' for label in sizes)
    columns = np.transpose(np.broadcast_arrays(*sizes.values(), np.zeros(8))[:-1])
    rows = "".join(f"{x},50{''.join(f',{e},-{e}' for e in row)}\n" for x, row in enumerate(columns))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        points = Points.from_hepdata(written(folder, f"x,y{names}\n{rows}"))
    return np.sqrt(points.covariance.diagonal()), " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("label", ["Total", "stat (+) syst", r"$\delta_{tot}$", "Total (no lumi)", "Gesamt"])
def test_a_rounded_total_counts_once_under_any_label(tmp_path, label):
    stat = np.linspace(3, 4.4, 8).round(1)
    errors, said = errors_of(tmp_path, stat=stat, syst=4.1, **{label: np.hypot(stat, 4.1).round(1)})
    assert errors == pytest.approx(np.hypot(stat, 4.1))
    assert ("counted only once" in said) == (label == "Gesamt")


@pytest.mark.parametrize(
    ("sizes", "variance", "words"),
    [
        ({"stat": 3, "syst": 4, "total": 5, "lumi": 2}, 29, ""),
        ({"stat": 4, "sys,total": 4}, 32, ""),
        ({"error": 3, "sys,total": 4}, 25, ""),
        ({"stat,total": 4, "sys": 3}, 25, ""),
        ({"error_1": 3, "error_2": 4, "error_3": 5}, 25, "counted only once"),
        ({"stat": 3.2, "syst": 4.3, "model": 5.4}, 3.2**2 + 4.3**2 + 5.4**2, "If it is their total"),
    ],
)
def test_a_total_holds_only_its_own_parts(tmp_path, sizes, variance, words):
    errors, said = errors_of(tmp_path, **sizes)
    assert errors**2 == pytest.approx(variance)
    assert words in said if words else not said


@pytest.mark.parametrize("blank", ["---", "n/a", "not measured"])
def test_a_row_of_placeholders_is_left_out(tmp_path, blank):
    with pytest.warns(F2FWarning, match="1 of 2 rows is left out"):
        points = Points.from_hepdata(written(tmp_path, CSV.replace("40,3,-3", ",".join([blank] * 3))))
    assert points.y.tolist() == [120]


def public(name):
    return Path(os.environ["ZFIT_F2F_DATA"], name)


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
@pytest.mark.usefixtures("public_data")
def test_real_downloads():
    belle = Points.from_hepdata(public("hepdata.61431.v1_t1.csv"), correlated="sys,overall uncertainty")
    assert belle.covariance[20, 21] == pytest.approx(0.07**2 * belle.y[20] * belle.y[21])
    lhcb = Points.from_hepdata(public("hepdata.89271.v1_t2.csv"))
    unit = 1e3 if lhcb.x.max() < 10 else 1
    spectrum = f2f.fit_spectrum(lhcb.between(4220 / unit, 4570 / unit))
    readings = [
        [unit * each.m.value for each in reading.resonances] for reading in (spectrum, *spectrum.alternatives)
    ]
    assert pytest.approx([4312, 4440, 4457], abs=6) in readings
    counts, edges = Points.from_hepdata(public("hepdata.141028.v1_t2.csv")).as_counts()
    assert counts.min() == 0
    assert np.ptp(np.diff(edges)) < 1e-6


UNEVEN = np.append(np.arange(100, 140.0), np.arange(140, 201, 2.0))
CENTRES, WIDTHS = UNEVEN[1:] - np.diff(UNEVEN) / 2, np.diff(UNEVEN)
COUNTS = np.random.default_rng(2).poisson(-np.diff(150_000 * np.exp(-(UNEVEN - 100) / 50))).astype(float)


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
@pytest.mark.parametrize("scale", [1, 0.37])
def test_contents_per_bin_are_not_taken_for_a_density(scale):
    table = Points(CENTRES, scale * COUNTS, scale * np.sqrt(COUNTS), widths=WIDTHS)
    for points in table, Points(table.x, table.y, scale * np.sqrt(COUNTS)):
        assert "contents per bin" in " ".join(f2f.fit(points, 2).warnings)
    density = Points(CENTRES, scale * COUNTS / WIDTHS, scale * np.sqrt(COUNTS) / WIDTHS, widths=WIDTHS)
    assert not f2f.fit_spectrum(density).warnings
    assert density.as_counts(per=scale)[0] == pytest.approx(COUNTS)


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
def test_a_histogram_that_was_divided_by_its_widths():
    for size in COUNTS.size, 41:  # the second ends with its only wide bin
        divided = (COUNTS / WIDTHS)[:size], UNEVEN[: size + 1]
        assert "divided by the widths" in " ".join(f2f.fit(divided, 1).warnings)
    assert not f2f.fit_spectrum((COUNTS, UNEVEN)).warnings


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
def test_few_counts_are_fitted_as_counts():
    x = np.linspace(1.005, 1.995, 100)
    expected, pulls = 3 + 30 * 0.09**2 / ((x**2 - 1.5**2) ** 2 + 0.09**2), []
    for seed in range(30):
        counts = np.random.default_rng(seed).poisson(expected)
        table = Points(x, counts, np.sqrt(np.maximum(counts, 1)), widths=0.01)
        width = f2f.fit(table.as_counts(), 0).gamma
        pulls.append((width.value - 0.06) / width.error)
    assert abs(np.mean(pulls)) < 0.5
    assert "as_counts()" in " ".join(f2f.fit(table, 0).warnings)
    per_unit = Points(x, 25 * (counts + 1), 25 * np.sqrt(counts + 1), widths=0.01)
    assert "as_counts(per=0.25)" in " ".join(f2f.fit(per_unit, 0).warnings)
    with pytest.raises(ValueError, match="which is no count"):
        Points(x, expected, 1.0).as_counts()
