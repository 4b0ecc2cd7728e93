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
        ("1,2,3\n", "no row of names"),
        ("x,y,error\n1,2,3\n", "pass its columns to Points"),
        ('#: name: a\nx,"y\n1,2', "not valid CSV"),
    ],
)
def test_a_csv_file_that_is_no_download(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        Points.from_hepdata(written(tmp_path, text))


@settings(max_examples=400)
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


def public(name):
    return Path(os.environ["ZFIT_F2F_DATA"], name)


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
@pytest.mark.usefixtures("public_data")
def test_real_downloads():
    belle = Points.from_hepdata(public("hepdata.61431.v1_t1.csv"), correlated="sys,overall uncertainty")
    assert belle.covariance[20, 21] == pytest.approx(0.07**2 * belle.y[20] * belle.y[21])
    lhcb = Points.from_hepdata(public("hepdata.89271.v1_t2.csv"))
    unit = 1e3 if lhcb.x.max() < 10 else 1
    found = f2f.fit_spectrum(lhcb.between(4220 / unit, 4570 / unit)).resonances
    assert [unit * each.m.value for each in found] == pytest.approx([4312, 4440, 4457], abs=6)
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
    assert "contents per bin" in " ".join(f2f.fit_spectrum(table, resonances=0).warnings)
    density = Points(CENTRES, scale * COUNTS / WIDTHS, scale * np.sqrt(COUNTS) / WIDTHS, widths=WIDTHS)
    assert not f2f.fit_spectrum(density).warnings
    assert density.as_counts(per=scale)[0] == pytest.approx(COUNTS)


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
def test_a_histogram_that_was_divided_by_its_widths():
    assert "divided by the widths" in " ".join(
        f2f.fit_spectrum((COUNTS / WIDTHS, UNEVEN), resonances=0).warnings
    )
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
    with pytest.raises(ValueError, match="which is no count"):
        Points(x, expected, 1.0).as_counts()
