"""Points from named columns and from ROOT's graphs."""

import io

import awkward as ak
import numpy as np
import pandas as pd
import pytest
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st

import zfit_f2f as f2f
from zfit_f2f import F2FWarning, Points

COLUMNS = {"x": [1.5, 2.5, 3.5], "y": [1040.5, 20.25, 30.0], "error": [0.5, 2.0, 3.0]}
TEXT = "x,y,error\n1.5,1040.5,0.5\n2.5,20.25,2\n3.5,30,3\n"
GERMAN = TEXT.replace(",", ";").replace(".", ",")
FRAME = pd.DataFrame(COLUMNS)


def numbers_of(points):
    return {
        "x": points.x.tolist(),
        "y": points.y.tolist(),
        "error": (points.covariance.diagonal() ** 0.5).tolist(),
    }


def saved(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


TABLES = {
    "dict": COLUMNS,
    "frame": FRAME,
    "record array": FRAME.to_records(index=False),
    "awkward": ak.Array(COLUMNS),
    "nullable": FRAME.convert_dtypes(),
    "text": FRAME.astype(str),
    "x as the index": FRAME.set_index("x"),
    "two runs": pd.concat([FRAME[:1], FRAME[1:]], keys=[1, 2]),
    "reordered": FRAME[["error", "y", "x"]].assign(note="a"),
    "spaces": saved(TEXT.replace(",", " , ")),
    "mark": FRAME.rename(columns={"x": "\ufeffx"}),
    "mark in Windows-1252": pd.read_csv(io.BytesIO(TEXT.encode("utf-8-sig")), encoding="cp1252"),
    "savetxt": saved("# " + TEXT),
    "case and units": saved(TEXT.replace("x,y,error", "X [GeV],Y,Error")),
    "blank rows": saved(TEXT.replace("\n2.5", "\n,,\n2.5") + ",,\n"),
    "decimal commas": saved(GERMAN, sep=";"),
}


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_is_read_by_its_names(kind):
    assert numbers_of(Points.from_table(TABLES[kind])) == COLUMNS


def test_a_root_tree(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mktree("tree", dict.fromkeys(COLUMNS, float)).extend(
            {name: np.array(FRAME[name]) for name in COLUMNS}
        )
    with uproot.open(tmp_path / "a.root") as file:
        assert numbers_of(Points.from_table(file["tree"])) == COLUMNS


def test_other_names_two_errors_and_widths():
    table = {"E [GeV]": [1, 2], "sigma [nb]": [5, 6], "down": [-1, -2], "up": [3, 4], "bin": [0.5, 0.25]}
    points = Points.from_table(table, "E [GeV]", "sigma [nb]", ("down", "up"), widths="bin")
    assert numbers_of(points) == {"x": [1, 2], "y": [5, 6], "error": [2, 3]}
    assert (points.widths.tolist(), points._axes) == ([0.5, 0.25], (("E", "GeV"), ("sigma", "nb")))
    assert numbers_of(Points.from_table(saved(TEXT, header=None, skiprows=1), 0, 1, 2)) == COLUMNS


def test_numbers_in_place_of_names():
    covariance = np.diag([1.0, 2, 3]) + 0.5
    points = Points.from_table(FRAME, error=covariance, widths=1)
    assert (points.covariance.tolist(), points.widths.tolist()) == (covariance.tolist(), [1, 1, 1])
    assert Points.from_table(FRAME, error=None)._has_estimated_errors


@pytest.mark.parametrize(
    ("row", "lack"),
    [
        ("2,,1", "a value"),
        (",5,1", "a value"),
        ("2,-,1", "a value"),
        ("2,5,", "an error"),
        ("2,5,0", "an error"),
    ],
)
def test_an_incomplete_row_is_left_out_with_a_warning(row, lack):
    table = saved(TEXT.replace("\n2.5", f"\n{row}\n2.5"))
    with pytest.warns(F2FWarning, match=f"1 of 4 rows is left out for want of {lack}.*: row 2"):
        points = Points.from_table(table, widths=[1, 9, 0.5, 0.25])
    assert (numbers_of(points), points.widths.tolist()) == (COLUMNS, [1, 0.5, 0.25])


def test_a_masked_value_is_missing():
    with pytest.warns(F2FWarning, match="row 2"):
        points = Points.from_table(COLUMNS | {"y": np.ma.array([1, 2, 3], mask=[0, 1, 0])})
    assert points.y.tolist() == [1, 3]


REFUSED = {
    'semicolons. Read the file with sep=";"': saved(GERMAN.replace(",", ".")),
    "decimal commas, and with": saved("x;y;error\n1,5;2,5;0,5\n"),
    r'sep="\\t"': saved(TEXT.replace(",", "\t")),
    "more cells in a row than names": saved("x,y,error\n1,5,10,2,1,3\n2,5,20,4,1,6\n"),
    "as decimal commas give": saved("x,y,error\n1,25,10,3\n1,75,20,4\n2,25,30,5\n"),
    "'1,040' in row 1.*decimal comma or a thousands": saved('x,y,error\n1,"1,040",3\n2,17,2\n'),
    "Say which, with decimal= and thousands=": saved(GERMAN.replace("1040", "1.040"), sep=";"),
    "'1,5' in row 1.*thousands": saved("x;y;error\n1,5;1.040;3\n2,5;17;2\n", sep=";"),
    "'GeV' in row 1.*units": saved(TEXT.replace("\n", "\nGeV,nb,nb\n", 1)),
    "Convert percentages": FRAME.assign(error="5%"),
    "'True' in row 1": FRAME.assign(y=True),
    "no row of names": saved(TEXT, skiprows=1),
    "skiprows": saved("My scan,,\n" + TEXT),
    "index_col=False": saved("x,y,error\n1.5,10,1,\n2.5,20,2,\n"),
    "error=None": FRAME[["x", "y"]],
    "2 columns for y": pd.concat([FRAME, FRAME[["y"]]], axis=1),
    "has 2 rows, but 'x' has 3": COLUMNS | {"y": [1, 2]},
    "one number in each row": COLUMNS | {"y": np.ones((3, 2))},
    "different indices": dict(FRAME) | {"y": FRAME.y.sort_values()},
    "over the limit of 100,000": dict.fromkeys(COLUMNS, np.ones(100_001)),
    "no rows": FRAME[:0],
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_the_cause(cause):
    with pytest.raises(ValueError, match=cause):
        Points.from_table(REFUSED[cause])


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        ("scan.csv", {}, "pandas.read_csv"),
        (np.ones((4, 3)), {}, "plain arrays to Points"),
        (FRAME, {"error": ["y", "error"]}, "must name one column"),
        (FRAME, {"widths": ("x", "y")}, "must name one column"),
        (FRAME, {"x": FRAME.x}, "x must be the name of a column"),
        (FRAME, {"error": "y"}, "y and error both name"),
    ],
)
def test_other_arguments_are_refused(table, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        Points.from_table(table, **options)


SIZES = st.floats(0.001, 1e7).map(lambda size: round(size, 3))


@settings(max_examples=60, derandomize=True)
@given(
    st.lists(st.tuples(SIZES, SIZES, SIZES), min_size=1, max_size=3),
    st.sampled_from([".", ",", ".,", ",.", ", "]),
)
def test_numbers_in_any_style_are_right_or_refused(rows, marks):
    def written(number):
        return f"{number:,.3f}".translate({ord("."): marks[0], ord(","): marks[1:]})

    text = "x;y;error\n" + "".join(";".join(map(written, row)) + "\n" for row in rows)
    try:
        outcome = list(numbers_of(Points.from_table(saved(text, sep=";"))).values())
    except ValueError as refusal:
        outcome = str(refusal)
    assert "thousands separator" in outcome or np.allclose(outcome, np.transpose(rows), rtol=1e-12)


def graph(**columns):
    arrays = {
        name: np.array(values, float) for name, values in ({"x": [1, 2, 3], "y": [5, 6, 7]} | columns).items()
    }
    return uproot.as_TGraph(arrays, xAxisLabel="E [GeV]", yAxisLabel="R")


def test_a_graph_with_errors():
    points = Points.from_table(graph(x_errors=[0.01] * 3, y_errors=[1, 2, 3]))
    assert numbers_of(points) == {"x": [1, 2, 3], "y": [5, 6, 7], "error": [1, 2, 3]}
    assert (points.widths.any(), points._axes) == (False, (("E", "GeV"), ("R", "")))


def test_bars_in_x_that_touch_are_bins():
    sides = {"y_errors_low": [1, 1, 0], "y_errors_high": [3, 1, 1]}
    binned = graph(x_errors_low=[0.5, 0.5, 0.5], x_errors_high=[0.5, 0.5, 1.5], **sides)
    points = Points.from_table(binned)
    assert numbers_of(points) == {"x": [1, 2, 3.5], "y": [5, 6, 7], "error": [2, 1, 0.5]}
    assert points.widths.tolist() == [1, 1, 2]
    assert Points.from_table(binned, widths=0).x.tolist() == [1, 2, 3]
    with pytest.raises(TypeError, match="no columns to name"):
        Points.from_table(binned, error=None)


def test_the_empty_bins_of_a_graph_stay_in_its_counts():
    with pytest.warns(F2FWarning, match="1 of 3 rows is left out"):
        points = Points.from_table(graph(y=[4, 0, 9], x_errors=[0.5] * 3, y_errors=[2, 0, 3]))
    assert [part.tolist() for part in points.as_counts()] == [[4, 0, 9], [0.5, 1.5, 2.5, 3.5]]


def test_a_graph_is_fitted_from_its_file(tmp_path):
    x = np.linspace(80, 100, 60)
    y = np.random.default_rng(1).normal(5 + 1e6 / ((x**2 - 91**2) ** 2 + (91 * 2.5) ** 2), 0.2)
    with uproot.recreate(tmp_path / "a.root") as file:
        file["graph"] = graph(x=x, y=y)
    with uproot.open(tmp_path / "a.root") as file:
        mass = f2f.fit(file["graph"], 0).m
    assert abs(mass.value - 91) < 3 * mass.error < 0.1
