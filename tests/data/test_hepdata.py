import bz2
import gzip
import io
import json
import lzma
import math
import re
import tarfile
import zipfile

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from zfit_f2f import F2FWarning
from zfit_f2f._data import yaml_documents
from zfit_f2f._data.points import Points

TABLE = """\
independent_variables:
- header: {name: énergie, units: GeV}
  values:
  - {low: 2, high: 3}
  - {low: 1, high: 1.5}
dependent_variables:
- header: {name: sigma}
  qualifiers:
  - {name: RE, value: E+ E- --> X}
  values:
  - value: 40
    errors:
    - {symerror: 3, label: stat}
    - {symerror: 10%, label: 'sys,lumi'}
  - value: 120
    errors:
    - {symerror: 5, label: stat}
    - {symerror: 10%, label: 'sys,lumi'}
- header: {name: ratio}
  values:
  - {value: 0.5, errors: [{symerror: 0.25}]}
  - {value: 0.75, errors: [{symerror: 0.5}]}
"""
GOOD = "{value: 7, errors: [{symerror: 1, label: stat}]}"


def table(values, places=None):
    places = [f"{{value: {index}}}" for index in range(len(values))] if places is None else places
    return (
        f"independent_variables:\n- values: [{', '.join(places)}]\n"
        f"dependent_variables:\n- values: [{', '.join(values)}]\n"
    )


def row(*errors, value=10):
    return f"{{value: {value}, errors: [{', '.join('{' + error + '}' for error in errors)}]}}"


def saying(text):
    return r"^In .*table\.yaml: .*" + re.escape(text)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Points.from_hepdata(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        ("\ufeff" + TABLE).encode("utf-16-be"),
        TABLE.encode("cp1252"),
        f"---\ncomment: about the paper\n---\nname: Table 1\n{TABLE}---\n",
        json.dumps(yaml.safe_load(TABLE), separators=(",", ":")),
        json.dumps(yaml.safe_load(TABLE), indent="\t"),
    ],
    ids=["plain", "windows", "utf-16", "utf-16-be", "cp1252", "documents", "json", "json with tabs"],
)
def test_a_table_is_read_however_it_is_saved(read, content):
    points = read(content)
    assert (points.x.tolist(), points.widths.tolist(), points.y.tolist()) == (
        [2.5, 1.25],
        [1, 0.5],
        [40, 120],
    )
    np.testing.assert_allclose(points.covariance, [[25, 0], [0, 169]])


def test_a_table_is_read_without_libyaml(read, monkeypatch):
    monkeypatch.setattr(yaml_documents, "_LOADER", yaml.BaseLoader)
    np.testing.assert_allclose(read(TABLE).covariance, [[25, 0], [0, 169]])


def test_json_may_escape_a_character_in_two_halves(read):
    label = "\N{MATHEMATICAL ITALIC SMALL MU} veto"
    content = json.dumps(yaml.safe_load(TABLE.replace("sys,lumi", label)))
    assert read(content, correlated=label).covariance[0, 1] == pytest.approx(48)


def test_nesting_that_would_overflow_the_stack_is_refused(read):
    # Some builds of libyaml refuse it before we do.
    with pytest.raises(ValueError, match=r"nested deeper than the limit|nesting depth"):
        read("[" * 200_000)


def test_column_counts_the_dependent_variables(read):
    points = read(TABLE, column=np.int64(1))
    assert (points.y.tolist(), np.diag(points.covariance).tolist()) == ([0.5, 0.75], [0.0625, 0.25])


@pytest.mark.parametrize("correlated", ["sys,lumi", ["sys,lumi"], ("sys,lumi", "sys,lumi")])
def test_a_correlated_error_fills_the_matrix(read, correlated):
    np.testing.assert_allclose(read(TABLE, correlated=correlated).covariance, [[25, 48], [48, 169]])


@pytest.mark.parametrize(
    ("text", "number"),
    [
        *[("1e3", 1000), ("'1.5E-2'", 0.015), ("010", 10), ("+.5", 0.5), ("5.", 5), ("' 2 '", 2)],
        *[("\N{MINUS SIGN}3", -3), ("!!float 4", 4)],
    ],
)
def test_numbers_are_decimal(read, text, number):
    points = read(table([row(f"symerror: {text}", value=text)], [f"{{value: {text}}}"]))
    assert (points.x[0], points.y[0], points.widths[0]) == (number, number, 0)
    assert points.covariance[0, 0] == pytest.approx(number**2)


def shared_shift(read, error, value=10):
    """Return an error's signed size, from its covariance with a shift of +1 in another row."""
    rows = [row("symerror: 1", f"{each}, label: s", value=value) for each in (error, "symerror: 1")]
    covariance = read(table(rows), correlated="s").covariance
    assert covariance[0, 0] == pytest.approx(1 + covariance[0, 1] ** 2)
    return covariance[0, 1]


@pytest.mark.parametrize(
    ("error", "value", "shift"),
    [
        ("symerror: -2", 10, -2),
        ("symerror: ''", 10, 0),
        ("symerror: 5 %", 40, 2),
        ("symerror: 5%", -40, -2),
        ("asymerror: {plus: 4, minus: -2}", 10, 3),
        ("asymerror: {plus: -4, minus: 2}", 10, -3),
        ("asymerror: {plus: '', minus: -3}", 10, 1.5),
        ("asymerror: {plus: null, minus: 3}", 10, -1.5),
        ("asymerror: {plus: -3, minus: 0}", 10, -1.5),
        ("asymerror: {plus: +30%, minus: -1}", 10, 2),
    ],
)
def test_an_error_enters_with_its_mean_size_and_its_sign(read, error, value, shift):
    assert shared_shift(read, error, value) == pytest.approx(shift)


@pytest.mark.parametrize(("plus", "minus", "shift"), [(-1, -4, 2), (-4, -4, -2)])
def test_plus_and_minus_of_one_sign_are_one_sided(read, plus, minus, shift):
    with pytest.warns(F2FWarning, match=saying("the same sign in row 1, for the errors labelled 's'")):
        assert shared_shift(read, f"asymerror: {{plus: {plus}, minus: {minus}}}") == pytest.approx(shift)


def test_the_mean_is_taken_before_the_sum_in_quadrature(read):
    errors = row("asymerror: {plus: 6, minus: ''}", "asymerror: {plus: 1, minus: -7}")
    assert read(table([errors])).covariance[0, 0] == pytest.approx(3**2 + 4**2)


@pytest.mark.parametrize("label", ["no", "on", "1e3", "010", "2020-01-01"])
def test_labels_stay_text(read, label):
    rows = [row("symerror: 1", f"symerror: {size}, label: {label}") for size in (2, 3)]
    assert read(table(rows), correlated=label).covariance[0, 1] == 6


def test_a_repeated_label_is_several_sources_and_an_absent_one_is_zero(read):
    rows = [
        row("symerror: 1", f"symerror: {a}, label: s", f"symerror: {b}, label: s")
        for a, b in [(2, 3), (4, -5)]
    ]
    covariance = read(table([rows[0], GOOD, rows[1]]), correlated="s").covariance
    np.testing.assert_allclose(covariance, [[14, 0, -7], [0, 1, 0], [-7, 0, 42]])


def test_correlated_errors_alone_do_if_they_span_the_points(read):
    rows = [row("symerror: 1, label: a", f"symerror: {size}, label: b") for size in (2, -2)]
    np.testing.assert_allclose(read(table(rows), correlated=["a", "b"]).covariance, [[5, -3], [-3, 5]])


def test_a_minus_that_is_positive_in_every_row_is_a_size(read):
    sizes = [row("asymerror: {plus: 4, minus: 2}"), row("asymerror: {plus: 1, minus: 5}")]
    assert read(table(sizes)).covariance.diagonal() == pytest.approx(9)
    with pytest.warns(F2FWarning, match="the same sign in row 1"):
        mixed = read(table([sizes[0], row("asymerror: {plus: 1, minus: -5}")]))
    assert mixed.covariance.diagonal() == pytest.approx([4, 9])


@pytest.mark.parametrize(
    "labels",
    [
        ("stat", "syst", "Total"),
        ("stat", "sys", "total (stat+syst)"),
        ("sys,a", "sys,b", "sys,total"),
        ("a", "b", "tot."),
    ],
)
def test_a_total_beside_its_parts_counts_once(read, labels):
    errors = [f"symerror: {size}, label: '{label}'" for size, label in zip((3, 4, 5), labels, strict=True)]
    assert read(table([row(*errors)])).covariance[0, 0] == pytest.approx(25)
    assert read(table([row(errors[-1])])).covariance[0, 0] == 25


def test_a_total_is_known_by_its_numbers_too(read):
    rows = [
        row(f"symerror: {a}, label: a", f"symerror: {b}, label: b", f"symerror: {c}, label: c")
        for a, b, c in ((3, 4, 5), (5, 12, 13))
    ]
    with pytest.warns(F2FWarning, match="'c' is the sum of 'a', 'b' in quadrature"):
        assert read(table(rows)).covariance.diagonal() == pytest.approx([25, 169])


@pytest.mark.parametrize("blank", ["---", "n/a", "< 0.3", "not measured"])
def test_a_value_that_is_no_number_and_has_no_errors_is_a_missing_row(read, blank):
    with pytest.warns(F2FWarning, match="1 of 3 rows is left out"):
        assert read(table([GOOD, f"{{value: {blank}}}", GOOD])).x.size == 2


def test_a_repeated_key_matters_only_if_it_is_read(read):
    assert read(TABLE.replace("  qualifiers:\n", "  qualifiers: []\n  qualifiers:\n")).y.tolist() == [40, 120]


@pytest.mark.parametrize("packing", [gzip.compress, bz2.compress, lzma.compress, "zip", "tar"])
def test_a_packed_table_is_read(read, packing):
    assert read(packing(TABLE.encode()) if callable(packing) else packed(packing)).y.tolist() == [40, 120]


def test_a_bin_stays_where_it_is_whatever_its_value(read):
    places = ["{value: 0.1, low: 0.1, high: 0.7}", "{value: 3, low: 3, high: 3}", "{value: 4}"]
    points = read(table([GOOD] * 3, places))
    np.testing.assert_allclose([points.x, points.widths], [[0.4, 3, 4], [0.6, 0, 0]])


@pytest.mark.parametrize("place", ["{value: 9, low: 0, high: 4}", "{value: 1.7, low: 1, high: 3}"])
def test_a_value_at_odds_with_its_bin_is_doubted(read, place):
    with pytest.warns(F2FWarning, match=saying("another in the same bin, in row 2. The bins are used")):
        assert read(table([GOOD] * 2, ["{value: 1.5, low: 1, high: 3}", place])).x.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("place", "value", "lack"),
    [
        *[("{value: 2}", f"{{value: {text}}}", "a value") for text in ("'-'", "''", "null", ".nan")],
        ("{value: '-'}", GOOD, "a value"),
        ("{low: 2, high: .inf}", GOOD, "a bin's end"),
        ("{low: -Infinity, high: 2}", GOOD, "a bin's end"),
        ("{value: 2.5, low: 2}", GOOD, "a bin's end"),
        ("{value: '> 2'}", GOOD, "a bin's end"),
        ("{value: 2}", "{value: 5}", "an error above zero"),
        ("{value: 2}", row("symerror: 0", "symerror: 5%", value=0), "an error above zero"),
    ],
)
def test_rows_that_are_no_points_are_left_out(read, place, value, lack):
    first, last = (row("symerror: 1", f"symerror: {size}, label: s", value=size) for size in (2, 3))
    with pytest.warns(F2FWarning, match=saying(f"1 of 3 rows is left out for want of {lack}: row 2.")):
        points = read(table([first, value, last], ["{value: 1}", place, "{value: 3}"]), correlated="s")
    assert (points.x.tolist(), points.y.tolist()) == ([1, 3], [2, 3])
    np.testing.assert_allclose(points.covariance, [[5, 6], [6, 10]])


def test_aliases_and_merge_keys_are_followed(read):
    rows = [f"&first {GOOD}", "*first", "{value: 8, <<: *first}", "{<<: [{value: 9}, *first]}"]
    points = read(table(rows))
    assert (points.y.tolist(), np.diag(points.covariance).tolist()) == ([7, 7, 8, 9], [1] * 4)


def packed(kind):
    buffer = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(buffer, "w") as archive:
            archive.writestr("table.yaml", TABLE)
    else:
        with tarfile.open(fileobj=buffer, mode="w") as archive:
            (member := tarfile.TarInfo("table.yaml")).size = len(TABLE.encode())
            archive.addfile(member, io.BytesIO(TABLE.encode()))
    return buffer.getvalue()


def alias_bomb(form):
    lines = (f"a{n + 1}: &a{n + 1} " + form % ", ".join([f"*a{n}"] * 9) for n in range(30))
    return "a0: &a0 {k: v}\n" + "\n".join(lines)


REFUSED = [
    ("", "the file is empty"),
    ("x,y\n1,2\n", "this is no table, for it has no dependent_variables"),
    ("a: 1\nb: [\n", "not valid YAML or JSON (line 3: "),
    ("a: \x01", "not valid YAML or JSON (unacceptable character"),
    (TABLE.encode("utf-16-le"), "not text in UTF-8, or in UTF-16 with a byte-order mark"),
    (f"{TABLE}---\n{TABLE}", "holds 2 tables. Name one with table="),
    (
        "comment: c\n---\ndata_file: a.yaml\n",
        "the file of this table, 'a.yaml', is missing",
    ),
    ('{"headers": [], "values": [{"x": [], "y": []}]}', '"JSON" download, in another layout'),
    ("#: name: Table 1\nx,y\n1,2\n", "no row names columns of errors"),
    ("BEGIN YODA_SCATTER2D_V2 /REF/a\n", "has no END, so the file is cut short"),
    (b"root\0\0\xf4\x10", "a ROOT file"),
    (gzip.compress(TABLE.encode())[:-20], "the archive is damaged"),
    ("[" * 21 + "]" * 21, "line 1 is nested deeper than the limit of 20"),
    ("- " * 200_000, "line 1 is nested deeper than the limit of 20"),
    (alias_bomb("[%s]"), "limit of 2,000,000 entries, with its aliases"),
    (alias_bomb("{<<: [%s]}"), "limit of 2,000,000 entries, with its aliases"),
    (f"[&a {'1' * 100_000}{', *a' * 1000}]", "limit of 2,000,000 entries, with its aliases"),
    ("[&a 1, &a [*a]]", "the alias *a, which is recursive or has no anchor"),
    ("a: !!python/name:math.pi ''", "has the tag 'tag:yaml.org,2002:python/name:math.pi'"),
    ("{[1]: 2}", "a list or a mapping for a key"),
    ("{<<: 2}", "whose << merges no mapping"),
    (table(["{value: 1, value: 2}"]), "line 4 repeats the key 'value'"),
    ("independent_variables: []\ndependent_variables: []", "no independent variable"),
    ("independent_variables: [{values: []}]", "no dependent variable"),
    ("independent_variables: {values: []}", "independent_variables must be a list of variables"),
    (TABLE.replace("\ndependent_variables:", ""), "3 independent variables, 'énergie', 'sigma', 'ratio'"),
    (table([GOOD] * 2, ["{value: 1}"]), "has 1 rows, but column 0 has 2"),
    (table([GOOD] * 5001), "5001 rows, over the limit of 5000"),
    (table([]), "the table has no rows"),
    (table(["{value: '-'}"]), "every row lacks a value"),
    (table(["{value: 1}", "{value: 2}"]), "the column has no errors, or only zeros"),
    (table(["{value: 1}", row("symerror: 0")]), "the column has no errors, or only zeros"),
    (table([GOOD], ["{value: muons}"]), "in row 1, x 'muons' is not a finite number"),
    (table([GOOD], ["{value: 1.0 - 1.2}"]), "x '1.0 - 1.2' is a range in words. Write a bin as"),
    (table([GOOD], ["{low: 2, high: 1}"]), "low (2) is above its high (1)"),
    (table([GOOD], ["1.5"]), "'1.5' is not in HEPData's form"),
    (table([GOOD, "{value: < 0.3, errors: [{symerror: 1}]}"]), "in row 2, the value '< 0.3' is a limit"),
    *[
        (table([row("symerror: 1", value=text)]), f"the value '{text}' is not a finite number")
        for text in ("1:30", "0x10", "1_000", ".inf", "1e999", "yes", "1 - 2")
    ],
    (table([row("symerror: 1", value="1,5")]), "has the stray key '5'"),
    (table([row("symerror: 1", value="[1]")]), "['1'] stands in place of a number"),
    (table([row("symerror: 1, label: sys,lumi")]), "has the stray key 'lumi'"),
    (table([row("symerror: 1, asymerror: {plus: 1, minus: -1}")]), "has the stray key 'symerror'"),
    (table([row("asymerror: {plus: 1}")]), "{'plus': '1'} is not in HEPData's form"),
    (table([row("symerror: 1, label: [a]")]), "the label ['a'] is not text"),
    (table([row("symerror: .nan")]), "the error '.nan' is not a finite number"),
    (table([row("symerror: '%'")]), "the percentage '' is not a finite number"),
    (table([row("symerror: 1e-200")]), "1e-200 cannot be squared"),
    (table(["{value: 1, errors: 0.1}"]), "errors is '0.1'. Write a list"),
]


@pytest.mark.parametrize(("content", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_a_refusal_names_the_file_and_the_cause(read, content, cause):
    with pytest.raises(ValueError, match=saying(cause)):
        read(content)


SHARED = "symerror: 1, label: s"
REFUSED_OPTIONS = [
    (TABLE, {"column": 2}, "between 0 and 1, not 2. The dependent variables are 'sigma', 'ratio'"),
    (TABLE, {"column": -1}, "between 0 and 1, not -1"),
    (TABLE, {"correlated": "lumi"}, "'lumi', but no error has such a label. Choose from 'stat', 'sys,lumi'"),
    (TABLE, {"column": 1, "correlated": ""}, "The errors have no labels"),
    (table([row(SHARED)] * 2), {"correlated": "s"}, "rows 1, 2 are correlated, so the covariance matrix is"),
    (table([row(SHARED, SHARED)] * 2), {"correlated": "s"}, "the covariance matrix is singular"),
    (table([row(SHARED), row(SHARED, SHARED)]), {"correlated": "s"}, "'s' occurs more often in some rows"),
    (table([row(*[SHARED] * 5001)]), {"correlated": "s"}, "over 5000 sources"),
]


@pytest.mark.parametrize(
    ("content", "options", "cause"), REFUSED_OPTIONS, ids=[r[2] for r in REFUSED_OPTIONS]
)
def test_options_that_do_not_suit_the_table_are_refused(read, content, options, cause):
    with pytest.raises(ValueError, match=saying(cause)):
        read(content, **options)


@pytest.mark.parametrize(
    "options",
    [{"column": "sigma"}, {"column": 1.0}, {"column": True}, {"correlated": True}, {"correlated": [1]}],
)
def test_options_of_another_type_are_refused(read, options):
    with pytest.raises(TypeError, match=f"^{next(iter(options))} must be an"):
        read(TABLE, **options)


def test_a_path_must_lead_to_a_file_within_the_limit(read, tmp_path):
    with pytest.raises(ValueError, match="it holds no YAML, JSON or CSV file"):
        Points.from_hepdata(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"absent\.yaml"):
        Points.from_hepdata(tmp_path / "absent.yaml")
    with pytest.raises(TypeError, match="path must be the name of a file, not StringIO"):
        Points.from_hepdata(io.StringIO(TABLE))
    with pytest.raises(ValueError, match=saying("larger than the limit of 20 MB")):
        read(b"#" * 20_000_001)


SIZES = st.floats(0.01, 100)
NUMBERS = st.floats(-1000, 1000)


@given(
    rows=st.lists(
        st.tuples(NUMBERS, SIZES, NUMBERS, SIZES, SIZES, st.floats(-10, 10)), min_size=1, max_size=5
    ),
    dump=st.sampled_from([json.dumps, yaml.safe_dump]),
    spell=st.sampled_from([float, repr, "{:.17e}".format]),
)
def test_a_written_table_comes_back(tmp_path_factory, rows, dump, spell):
    places = [{"low": spell(low), "high": spell(low + width)} for low, width, *_ in rows]
    values = [
        {
            "value": spell(y),
            "errors": [
                {"asymerror": {"plus": spell(up), "minus": spell(-down)}},
                {"symerror": f"{percent}%", "label": "scale"},
            ],
        }
        for _, _, y, down, up, percent in rows
    ]
    path = tmp_path_factory.mktemp("hepdata") / "table"
    path.write_text(
        dump({"independent_variables": [{"values": places}], "dependent_variables": [{"values": values}]})
    )
    points = Points.from_hepdata(path, correlated="scale")
    low, width, y, down, up, percent = np.transpose(rows)
    assert points.y.tolist() == y.tolist()
    np.testing.assert_allclose([points.x, points.widths], [low + width / 2, width], atol=8 * math.ulp(1000))
    expected = np.diag((down + up) ** 2 / 4) + np.outer(y * percent, y * percent) / 1e4
    np.testing.assert_allclose(points.covariance, expected, rtol=1e-12, atol=1e-150)
