"""One table gives the same points as YAML, CSV and YODA, with the directions of its errors.

The writers here lay a table out as hepdata-converter 0.3.3 does with YODA 2.1.
"""

import contextlib
import csv
import io
import itertools
import json
import re
import tarfile
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from zfit_f2f import F2FWarning, Points
from zfit_f2f._data import csv_table, yaml_documents

VALUE = 40.0


def as_yaml(sides):
    """Return rows with x = 1, 2, ..., a statistical error of 1, and the (plus, minus) of the source "s"."""
    places = [{"low": row + 0.5, "high": row + 1.5} for row in range(len(sides))]
    errors = [{"label": "s", "asymerror": {"plus": plus, "minus": minus}} for plus, minus in sides]
    values = [{"value": VALUE, "errors": [{"label": "stat", "symerror": 1}, error]} for error in errors]
    return json.dumps(
        {"independent_variables": [{"values": places}], "dependent_variables": [{"values": values}]}
    )


def as_csv(sides, x="M", y="SIG", label="s", qualifier="RE"):
    names = [x, f"{x} LOW", f"{x} HIGH", y, "stat +", "stat -", f"{label} +", f"{label} -"]
    rows = [[row + 1.0, row + 0.5, row + 1.5, VALUE, 1, -1, *pair] for row, pair in enumerate(sides)]
    block = io.StringIO()
    csv.writer(block, lineterminator="\n").writerows([names, *rows])
    return "#: name: T\n#: data_file: t.yaml\n" + 2 * f"#: {qualifier},,,{qualifier}\n{block.getvalue()}\n"


def absolute(side):
    return float(side[:-1]) * VALUE / 100 if str(side).endswith("%") else float(side or 0)


def yoda_object(kind, lines, name="d01-x01-y01", annotations=""):
    path, title = f"/REF/A_2020_I1/{name}", f"doi:10.17182/hepdata.1.v1/t{int(name[1:3])}"
    head = f"BEGIN YODA_{kind} {path}\n{annotations}Path: {path}\nTitle: {title}\n---"
    return "\n".join([head, *lines, f"END YODA_{kind}\n\n"])


def as_estimate(sides):
    edges = [row + 0.5 for row in range(len(sides) + 1)]
    rows = [f"{VALUE:e}\t-1\t1\t{absolute(minus):e}\t{absolute(plus):e}\t" for plus, minus in sides]
    flow = "nan\t---\t---\t---\t---\t"
    head = [f"Edges(A1): {edges}", 'ErrorLabels: ["stat", "s"]', "# value\terrDn(1)\terrUp(1)"]
    return yoda_object("ESTIMATE1D_V3", [*head, flow, *rows, flow])


def as_scatter(sides):
    pairs = [(absolute(plus), absolute(minus)) for plus, minus in sides]
    rows = [
        f"{row + 1}\t0.5\t0.5\t{VALUE}\t{np.hypot(1, min(0, *pair)):e}\t{np.hypot(1, max(0, *pair)):e}"
        for row, pair in enumerate(pairs)
    ]
    parts = ", ".join(
        f"{row}: {{stat: {{dn: -1, up: 1}}, s: {{dn: {minus}, up: {plus}}}}}"
        for row, (plus, minus) in enumerate(pairs)
    )
    return yoda_object("SCATTER2D_V2", rows, annotations=f"ErrorBreakdown: {{{parts}}}\n")


FORMATS = [as_yaml, as_csv, as_estimate, as_scatter]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read(text, name="download", **options):
        path = tmp_path_factory.getbasetemp() / name
        path.write_bytes(text.encode())
        return Points.from_hepdata(path, **options)

    return read


@pytest.mark.parametrize("write", FORMATS)
@pytest.mark.parametrize(
    ("sides", "shifts", "warning"),
    [
        ([(4, 0), (0, 6)], [2, -3], ""),
        ([(4, ""), ("", 6), ("", "")], [2, -3, 0], ""),
        ([(4, ""), ("", -6), (-2, "")], [2, 3, -1], ""),
        ([("10%", ""), ("", "15%")], [2, -3], ""),
        ([(2, -2), (0, 6)], [2, -3], ""),
        ([(4, -2), (-4, 2), ("+5%", "-5%")], [3, -3, 2], ""),
        ([(4, 2), (2, 4), (2, 0)], [3, 3, 1], ""),
        ([(4, 2), (2, 4), (0, 2)], [3, 3, 1], "only minus is given in row 3"),
        ([(4, 0), (0, 6), (4, 2)], [2, -3, 2], "same sign in row 3"),
        ([(-4, -3), (-3, -4)], [-2, -2], "same sign in rows 1, 2"),
        ([(4, 3), (-4, -3), (-3, -4)], [2, -2, -2], "same sign in rows 1, 2, 3"),
    ],
)
def test_a_correlated_error_keeps_its_direction(read, write, sides, shifts, warning):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        points = read(write(sides), correlated="s")
    assert points.covariance == pytest.approx(np.eye(len(sides)) + np.outer(shifts, shifts))
    assert [warning in str(said.message) for said in caught] == [True] * bool(warning)
    assert (points.x.tolist(), set(points.widths)) == (list(range(1, len(sides) + 1)), {1})


SIDE = st.sampled_from(["", 0, 0.5, -0.25, 3, -7, "5%", "-2%"])


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
@settings(max_examples=40, derandomize=True)
@given(st.lists(st.tuples(SIDE, SIDE), min_size=2, max_size=4))
def test_all_formats_agree(read, sides):
    expected, *others = (read(write(sides), correlated="s").covariance for write in FORMATS)
    for covariance in others:
        assert covariance == pytest.approx(expected)


# CSV


@pytest.mark.parametrize(
    "name",
    ["m'", "'a'", "# jets", "#sqrt{s}", "N #", "a,b", 'a "b"', '"open', "a +; b", "a\tb", "a\nb", "a\n\n#: b",
     "13\n14,15", 'x\n"open', r"$\sigma(e^+e^-)$", "K+", "E+ E-", "2011", "x LOW"],
)  # fmt: skip
@pytest.mark.parametrize("role", ["x", "y", "label", "qualifier"])
def test_a_name_in_a_csv_file_may_hold_anything(read, name, role):
    text = as_csv([(2, -2), (-3, 3)], **{role: name})
    for column in 0, 1:
        points = read(text, column=column, correlated=name if role == "label" else "s")
        assert (points.x.tolist(), points.widths.tolist()) == ([1, 2], [1, 1])
        assert points.covariance.tolist() == [[5, -6], [-6, 10]]
        assert points._axes.x.name == (name if role == "x" else "M")


def test_a_symmetric_error_with_a_sign_of_its_own(read):
    sides = [("+5%", "-+5%"), ("+3", "-+3"), ("\N{MINUS SIGN}1", "-\N{MINUS SIGN}1")]
    assert read(as_csv(sides), correlated="s").covariance[0].tolist() == [5, 6, -2]


def test_a_repeated_label_is_named_as_in_yaml(read):
    text = "#: name: T\nx,y,stat +,stat -,s_1 +,s_1 -,s_2 +,s_2 -\n1,9,1,-1,2,-2,3,-3\n2,9,1,-1,4,-4,-5,5\n"
    assert read(text, correlated="s").covariance.tolist() == [[14, -7], [-7, 42]]


PEAK = [11, 14, 52, 31, 12, 10]
COLUMNS = {
    "M": [1, 2, 3, 4, 5, 6],
    "SIG": PEAK,
    "stat +": [3] * 6,
    "stat -": [-1] * 6,
    "M LOW": [0.5, 1.5, 2.5, 3.5, 4.5, 5.5],
    "M HIGH": [1.5, 2.5, 3.5, 4.5, 5.5, 6.5],
}


def with_columns(names, delimiter=","):
    rows = zip(*([name, *COLUMNS[name]] for name in names), strict=True)
    return "#: name: T\n" + "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def test_the_columns_of_bins_may_stand_in_any_order(read):
    for names in list(itertools.permutations(COLUMNS))[::7]:
        points = read(with_columns(names))
        assert np.array([points.x, points.y, points.widths]).tolist() == [COLUMNS["M"], PEAK, [1] * 6]
        assert points.covariance.diagonal().tolist() == [4] * 6


@pytest.mark.parametrize(
    "names", list(itertools.permutations(["M", "SIG", "stat +", "stat -"])), ids=",".join
)
def test_without_bins_x_and_the_value_must_come_first(read, names):
    if names[:2] == ("M", "SIG"):
        assert read(with_columns(names)).y.tolist() == PEAK
    else:
        with pytest.raises(ValueError, match="reordered"):
            read(with_columns(names))


@pytest.mark.parametrize(
    ("row", "value", "variance"),
    [
        ("1;0,125;1;-1", 0.125, 1),
        ("1;1,250;0,5;-0,5", 1.25, 0.25),
        ("1;40,0;+2,5%;-+2,5%", 40, 1),
        ("1;40,0;2.5%;-2.5%", 40, 1),
    ],
)
def test_decimal_commas(read, row, value, variance):
    points = read(f"#: name: T\nx;y;stat +;stat -\n{row}\n")
    assert (points.y[0], points.covariance[0, 0]) == (value, variance)


@pytest.mark.parametrize("value", ["1,250", "1.250,5", "1,250.5", "1 250", "1'250"])
def test_a_comma_that_may_separate_thousands_is_refused(read, value):
    with pytest.raises(ValueError, match="decimal comma or a thousands separator"):
        read(f"#: name: T\nx;y;stat +;stat -\n1;{value};5%;-5%\n2;7;5%;-5%\n")


def test_a_comment_among_the_rows_loses_none(read):
    text = as_csv([(1, -1), ("", ""), (1, -1)]).replace("\n2.0,", "\n#: note\n2.0,")
    assert read(text).x.tolist() == [1, 2, 3]


# YODA


def scatter(y, name):
    return yoda_object("SCATTER2D_V2", ["# xval xerr-", f"1 0 0 {y} 1 3", f"2.25 0.25 0.75 {y} 2 2"], name)


RECORD = scatter(11, "d01-x01-y01") + scatter(21, "d02-x01-y01") + scatter(23, "d02-x01-y03")


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_scatter(read, line_end):
    points = read(scatter(7, "d03-x01-y01").replace("\n", line_end))
    assert np.array([points.x, points.y, points.widths]).tolist() == [[1, 2.5], [7, 7], [0, 1]]
    assert points.covariance.tolist() == [[4, 0], [0, 4]]


def test_the_first_version_of_yoda(read):
    text = "# BEGIN YODA_SCATTER2D /REF/A/mass\nXLabel=m [GeV]\n1 0 0 7 2 2\n# END YODA_SCATTER2D\n"
    points = read(text, table="mass")
    assert (points.y.tolist(), points._axes.x) == ([7], ("m", "GeV"))


def test_a_table_of_a_record_in_yoda(tmp_path):
    path = tmp_path / "HEPData-ins1-v1-yoda.tar.gz"
    with tarfile.open(path, "w:gz") as archive:
        member = tarfile.TarInfo("HEPData-ins1-v1-yoda.yoda")
        member.size = len(RECORD)
        archive.addfile(member, io.BytesIO(RECORD.encode()))
    choices = [
        ("Table 1", 0),
        ("Table 2", 0),
        ("d02", 2),
        ("d02-x01-y03", 0),
        ("10.17182/hepdata.1.v1/t2", 0),
    ]
    values = [Points.from_hepdata(path, table=table, column=column).y[0] for table, column in choices]
    assert values == [11, 21, 23, 23, 21]
    with pytest.raises(ValueError, match="Name one with table=: 'Table 1', 'Table 2'"):
        Points.from_hepdata(path)
    with pytest.raises(ValueError, match=re.escape("no column 1. Its columns are 0 (d02-x01-y01), 2 (d02")):
        Points.from_hepdata(path, table="Table 2", column=1)


@pytest.mark.parametrize("title", ["Table 2 $\\mu$ é", '"Table 2 $\\\\mu$ \\xe9"'])
def test_a_title_that_is_a_name_replaces_the_number(read, title):
    text = RECORD.replace("doi:10.17182/hepdata.1.v1/t1", title).replace(
        "doi:10.17182/hepdata.1.v1/t2", "Table 5"
    )
    assert [read(text, table=name).y[0] for name in ("Table 2 $\\mu$ é", "Table 5")] == [11, 21]
    with pytest.raises(ValueError, match="no tables are named 'Table 2'"):
        read(text, table="Table 2")


def test_a_masked_bin_is_a_gap_and_a_total_counts_once(read):
    head = ["Edges(A1): [1, 2, 4, 5]", "MaskedBins: [2]", r'ErrorLabels: ["", "stat", "sys, \"a\""]']
    nothing = "nan" + " ---" * 6
    rows = [nothing, "10 -5 5 -3 3 -4 4", nothing, "30 -13 13 -5 5 12 -12", nothing]
    points = read(yoda_object("ESTIMATE1D_V3", head + rows), correlated='sys, "a"')
    assert (points.x.tolist(), points.widths.tolist()) == ([1.5, 4.5], [1, 1])
    assert points.covariance == pytest.approx(np.array([[25, -48], [-48, 169]]))


@pytest.mark.parametrize(
    ("axis", "edges", "x", "widths"),
    [("I", "[7, 9]", [7, 9], [0, 0]), ("S", '["1e-05", "-3.0 - -1.0"]', [1e-5, -2], [0, 2])],
)
def test_an_estimate_at_points(read, axis, edges, x, widths):
    lines = [f"Edges(A1): {edges}", 'ErrorLabels: [""]', "nan --- ---", "10 -1 1", "20 -2 2"]
    points = read(yoda_object(f"BINNEDESTIMATE<{axis}>_V3", lines))
    assert np.array([points.x, points.y, points.widths]).tolist() == [x, [10, 20], widths]


def test_a_filled_overflow_is_told_of(read):
    lines = ["Edges(A1): [1, 2, 3]", 'ErrorLabels: [""]', "nan --- ---", *["10 -1 1"] * 3]
    with pytest.warns(F2FWarning) as caught:
        assert read(yoda_object("ESTIMATE1D_V3", lines)).x.tolist() == [1.5, 2.5]
    assert "half a step" in str(caught[0].message)
    assert "1 of 3 rows is left out" in str(caught[1].message)


def test_a_breakdown_that_misses_the_total_is_not_used(read):
    text = as_scatter([(1, -1), (1, -1)]).replace("1: {stat", "2: {stat")
    with pytest.warns(F2FWarning, match="does not add up to the total error in row 2"):
        assert read(text).covariance.diagonal() == pytest.approx([2, 2])


PAIRS = [(1, -1)] * 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (as_estimate(PAIRS)[:-40], "cut short"),
        (as_estimate(PAIRS).replace("2.5]", "2.5, 3.5]"), "4 rows, but its edges call for 5"),
        (as_estimate(PAIRS).replace(', "s"', ""), "row 1 has 5 cells, and not 3"),
        (as_estimate(PAIRS).replace("ESTIMATE1D", "HISTO1D"), "is a HISTO1D, and not measured points"),
        (as_scatter(PAIRS).replace("0.5", "0,5"), "decimal comma"),
        (as_scatter(PAIRS).replace("dn:", "down:"), "the ErrorBreakdown is damaged"),
        (scatter(1, "d01-x01-y01") + scatter(2, "d01-x01-y01"), "two objects have the path"),
        (scatter(1, "d01-x01-y01"), "YODA 1 has only totals"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_refusal_of_yoda_names_the_cause(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text, correlated="s")


@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
@settings(max_examples=100, derandomize=True)
@given(
    st.sampled_from([as_estimate, as_scatter]),
    st.lists(
        st.tuples(st.integers(0, 400), st.integers(0, 9), st.text('[]{}",:\n#-.e019 \\', max_size=3)),
        max_size=3,
    ),
)
def test_a_damaged_yoda_file_is_read_or_refused(read, write, changes):
    text = write(PAIRS)
    for start, length, new in changes:
        text = text[:start] + new + text[start + length :]
    with contextlib.suppress(ValueError):
        points = read(text)
        assert np.isfinite([points.x, points.y, points.covariance.diagonal()]).all()


# Size


@pytest.mark.parametrize("write", FORMATS)
def test_the_most_rows_are_read_and_one_more_is_refused(read, write):
    assert read(write([(2, -2)] * 5000)).x.size == 5000
    with pytest.raises(ValueError, match="rows, over the limit of 5000"):
        read(write([(2, -2)] * 5001))


def test_too_many_rows_are_refused_before_they_are_parsed(read, monkeypatch):
    monkeypatch.setattr(csv_table, "_rows", None)
    monkeypatch.setattr(yaml_documents, "MAX_ENTRIES", 30_000)  # a little more than 5000 places have
    for write in FORMATS:
        with pytest.raises(ValueError, match="rows, over the limit of 5000"):
            read(write([(2, -2)] * 12_000).replace("e+0", "damaged"))


def test_a_long_table_does_not_keep_another_of_its_file_from_being_read(read):
    long = f"dependent_variables: [{{values: [{'1, ' * 6000}]}}]\nname: 'Matrix'\n"
    short = "name: Spectrum\n" + as_yaml(PAIRS)[1:-1].replace(', "dependent', '\n"dependent')
    text = f"%YAML 1.1\n---\n{long}...\n%YAML 1.1\n---\n{short}\n"
    assert read(text, table="Spectrum").x.tolist() == [1, 2]
    with pytest.raises(ValueError, match="rows, over the limit of 5000"):
        read(text, table="Matrix")
    with pytest.raises(ValueError, match="line 12 has the tag"):
        read(f"{text}---\na: !!set b\n")
