"""A checkpoint touches no other file, and a damaged one is refused with its line."""

import json
import math

import numpy as np
import pytest

import zfit_f2f as f2f

EDGES = np.linspace(60, 120, 61)


@pytest.fixture(scope="module")
def run():
    expected = 1000 + 2e4 / np.pi * np.diff(np.arctan((EDGES - 91) / 1.25))
    data = np.random.default_rng(0).poisson(expected), EDGES
    spectrum = f2f.fit_spectrum(data, background=0, resonances=1, interference=False)
    return lambda path, n_toys=2: spectrum.toys(n_toys, seed=1, progress=False, checkpoint=path)


@pytest.fixture(scope="module")
def lines(run, tmp_path_factory):
    """The header and two records."""
    path = tmp_path_factory.mktemp("study") / "toys"
    run(path)
    return path.read_text().splitlines()


def assert_refused(run, path, text, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        run(path, 3)
    assert path.read_text() == text


def test_no_other_file_is_touched_and_a_link_is_followed(run, lines, tmp_path):
    (tmp_path / "toys.new").write_text("another study")
    (tmp_path / "toys").symlink_to(tmp_path / "stored")
    run(tmp_path / "toys")
    assert {path.name for path in tmp_path.iterdir()} == {"toys", "toys.new", "stored"}
    assert (tmp_path / "toys.new").read_text() == "another study"
    assert (tmp_path / "stored").read_text().splitlines() == lines


NO_NUMBERS = None, 91.0, [], [1.0, 2.0], ["91"], [True], [[1.0]], [None], [math.nan], [math.inf], [10**400]
DAMAGES = {
    "toy": (None, [0], "0", 0.5, True, -1, 10**30),
    "count": (None, "1", 1.5, True, -1, 10**30),
    "valid": (None, "false", 1, []),
    "warnings": (None, "Take care.", [1], {}),
    "m": NO_NUMBERS,
    **dict.fromkeys(("m_error", "gamma", "gamma_error"), (*NO_NUMBERS, [-1.0])),
}


@pytest.mark.parametrize("ending", ["\n", ""])
@pytest.mark.parametrize("key", DAMAGES)
def test_a_damaged_value_is_named_with_its_line(run, lines, tmp_path, key, ending):
    record = json.loads(lines[2])
    without_key = {name: value for name, value in record.items() if name != key}
    for damaged in without_key, *(record | {key: value} for value in DAMAGES[key]):
        text = "\n".join([*lines[:2], json.dumps(damaged)]) + ending
        assert_refused(run, tmp_path / "toys", text, rf"damaged at line 3: .*\b{key} ")


@pytest.mark.parametrize("line", ["", "[]", "{}", '{"toy"', "[" * 100_000], ids=lambda line: line[:6])
def test_a_line_that_is_no_record_is_refused(run, lines, tmp_path, line):
    assert_refused(run, tmp_path / "toys", f"{lines[0]}\n{line}\n{lines[2]}\n", "damaged at line 2")


def test_two_results_for_one_toy_are_refused(run, lines, tmp_path):
    renumbered = json.dumps(json.loads(lines[2]) | {"toy": 0})
    assert_refused(run, tmp_path / "toys", "\n".join([*lines[:2], renumbered, ""]), "line 3: an earlier line")


def test_a_damaged_header_is_refused(run, lines, tmp_path):
    header = json.loads(lines[0])
    damages = {"seed": (None, "1", -1, 1.0), "settings": (None, []), "format_version": (None, "1", 0, True)}
    for key, values in damages.items():
        for value in values:
            text = f"{json.dumps(header | {key: value})}\n{lines[1]}\n"
            assert_refused(run, tmp_path / "toys", text, f"damaged at line 1: {key} cannot be")
    assert_refused(run, tmp_path / "toys", lines[0][:100], "damaged at line 1")


@pytest.mark.parametrize(("n_lines", "n_lost_bytes"), [(1, 0), (2, 0), (2, 1), (3, 30)])
def test_a_file_that_was_cut_short_is_completed(run, lines, tmp_path, n_lines, n_lost_bytes):
    text = "\n".join(lines[:n_lines])
    (tmp_path / "toys").write_text(text[: len(text) - n_lost_bytes])
    run(tmp_path / "toys")
    assert (tmp_path / "toys").read_text() == "\n".join([*lines, ""])
