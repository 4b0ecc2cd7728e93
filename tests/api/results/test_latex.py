import dataclasses
import re
import shutil
import subprocess
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zfit_f2f as f2f
from zfit_f2f._api.export.latex import as_text, rounded_as_pdg

PUBLISHED = "ResonanceFit", "SpectrumFit", "Solutions", "Scan", "StrengthLimits", "WidthLimit", "UpperLimit"
LABELS = [
    r"\undefined{x} $x^2$ 100% a_b & #1 ~ { ^^M \\",
    r"[2mm] * -- '' ?` <b>|" + '"',
    "μ⁺μ⁻ → J/ψ K₁ Λ̄ é ß 中 √s\n\n\x00\ud800",
]


def rows_of(latex):
    return [line.removesuffix(r" \\").split(" & ") for line in latex.splitlines() if line.endswith(r" \\")]


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        # The first two are the PDG's own examples.
        (0.827, 0.119, r"$0.83 \pm 0.12$"),
        (0.827, 0.367, r"$0.8 \pm 0.4$"),
        (0.827, 0.3549, r"$0.83 \pm 0.35$"),
        (0.827, 0.355, r"$0.8 \pm 0.4$"),
        (0.827, 0.0949, r"$0.83 \pm 0.09$"),
        (0.827, 0.095, r"$0.83 \pm 0.10$"),
        (0.827, 0.1, r"$0.83 \pm 0.10$"),
        (-0.001, 2.0, r"$0.0 \pm 2.0$"),
        (-8272.0, 359.0, r"$-8300 \pm 400$"),
        (3096.9, 6e-6, r"$3096.900000 \pm 0.000006$"),
        (9.26e-5, 1.7e-6, r"$(9.26 \pm 0.17) \times 10^{-5}$"),
        (0.0, 2.5e-6, r"$(0.0 \pm 2.5) \times 10^{-6}$"),
        (1.25e11, 3.7e8, r"$(1.250 \pm 0.004) \times 10^{11}$"),
        (91.1876, 0.0, "$91.1876$ (fixed)"),
        (91.1876, None, "$91.1876$ (error unknown)"),
    ],
)
def test_errors_are_rounded_by_the_pdg_s_rule(samples, value, error, shown):
    samples["ResonanceFit"]["parameters"][0] |= {"value": value, "error": error}
    assert rows_of(f2f.from_dict(samples["ResonanceFit"]).to_latex(unit="GeV"))[1] == ["$m$ [GeV]", shown]


@given(st.floats(-1e300, 1e300), st.floats(1e-300, 1e300))
def test_rounding_keeps_one_or_two_digits_and_moves_little(value, error):
    shown, its_error = rounded_as_pdg(value, error)
    assert shown.as_tuple().exponent == its_error.as_tuple().exponent
    assert 4 <= int("".join(map(str, its_error.as_tuple().digits))) <= 35
    assert abs(shown - Decimal(str(value))) <= its_error / 8
    assert abs(its_error - Decimal(str(error))) <= its_error / 8


def test_a_spectrum_has_a_row_for_each_resonance(samples):
    latex = f2f.from_dict(samples["SpectrumFit"]).to_latex()
    assert rows_of(latex)[1:] == [
        ["$0$", r"$89.95 \pm 0.15$", r"$4.97 \pm 0.32$", "$39.5$"],
        ["$1$", r"$150.11 \pm 0.25$", r"$7.6 \pm 0.5$", "$33.4$"],
    ]
    assert "no resonance" in f2f.from_dict(samples["SpectrumFit"] | {"resonances": []}).to_latex()


def test_alternatives_follow_in_a_table_of_their_own(with_alternative):
    (other,) = with_alternative["alternatives"]
    with_alternative["criterion"] = 40.0
    other |= {"criterion": 42.5, "difference": "with 50% $more$", "warnings": ["Mind_this."]}
    for resonance, m in zip(other["resonances"], (90.0, 150.0), strict=True):
        resonance |= {"m": {"value": m, "error": 0.2}, "gamma": {"value": 5, "error": 0.5}, "significance": 4}
    with_alternative["alternatives"].append(other | {"criterion": 39.0, "resonances": [], "warnings": []})
    _, first, second = f2f.from_dict(with_alternative).to_latex(unit="GeV").split(r"\begin{tabular}")
    assert "firm" not in first
    assert rows_of(second) == [
        ["Alternative", "Relative criterion", "$m$ [GeV]", r"$\Gamma$ [GeV]", "Local significance", "Remark"],
        ["$0$", "$2.5$", r"$90.00 \pm 0.20$", r"$5.0 \pm 0.5$", "$4.0$", ""],
        ["$0$", "$2.5$", r"$150.00 \pm 0.20$", r"$5.0 \pm 0.5$", "$4.0$", "not firm"],
        ["$1$", "$-1.0$", "--", "--", "--", "no resonance"],
    ]
    assert "Not firm: another reading" in second
    assert re.search(r"Alternative 0: with 50\\% \${\\\$}\$more.*Warning: Mind\\_this", second)


def test_an_alternative_alone_says_so_and_marks_its_resonance(with_alternative):
    latex = f2f.from_dict(with_alternative).alternatives[0].to_latex()
    assert [row[-1] for row in rows_of(latex)] == ["Remark", "", "not firm"]
    assert "an alternative reading" in latex
    assert with_alternative["alternatives"][0]["difference"] in latex
    assert "Not firm: another reading" in latex


def test_limits_keep_every_row_and_tell_close_masses_apart(samples):
    limits = f2f.from_dict(samples["StrengthLimits"])
    tiled = {
        name: np.tile(getattr(limits, name), (20, 1)) for name in ("observed", "expected", "valid", "sparse")
    }
    tiled["observed"][0, 1], tiled["valid"][0, 1] = np.nan, False
    limits = dataclasses.replace(limits, masses=3096.9 + 0.002 * np.arange(60), **tiled)
    rows = [row for row in rows_of(limits.to_latex()) if "Observed" not in row]
    numbers = np.array([[cell.strip("$").replace("--", "nan") for cell in row[:-1]] for row in rows], float)
    np.testing.assert_allclose(numbers[::2, 0], limits.masses, rtol=1e-9)
    np.testing.assert_allclose(numbers[:, 2], limits.observed.ravel(), rtol=5e-3)
    np.testing.assert_allclose(numbers[:, 3:].T, limits.expected.reshape(5, -1), rtol=5e-3)
    assert [row[-1] for row in rows[:6]] == ["", "no limit", "", "", "few events", "few events"]
    assert "3097.018" in str(limits)
    assert "These are 12 of the 120 points. All are in observed and expected" in str(limits)


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_restored_result_gives_the_same_table_with_its_warnings(results, name):
    dictionary = results[name].to_dict()
    assert f2f.from_dict(dictionary).to_latex() == results[name].to_latex()
    failed = {"valid": False} if dictionary.get("valid") is True else {}
    latex = f2f.from_dict(dictionary | failed | {"warnings": ["Take 50% care."]}).to_latex()
    assert r"Warning: Take 50\% care." in latex
    assert ("NOT VALID" in latex) == bool(failed)


@given(st.text(st.characters(), max_size=30) | st.text("\\{}$%#&^_~[]é\u0304²α\n", max_size=10))  # noqa: RUF001
def test_any_text_becomes_balanced_ascii(text):
    latex = as_text(text)
    assert latex.isascii()
    assert latex.isprintable()
    bare = re.sub(r"\\.", "", latex)
    assert not re.search(r"[%#&~_]|^[\[*]", bare)
    assert (bare.count("{"), bare.count("$") % 2) == (bare.count("}"), 0)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_it_compiles_whatever_the_labels(samples, with_alternative, tmp_path):
    for parameter, label in zip(samples["ResonanceFit"]["parameters"][2:], LABELS, strict=False):
        parameter["name"] = label
    samples["SpectrumFit"]["channels"][0]["label"] = samples["UpperLimit"]["name"] = LABELS[0]
    tables = [
        f2f.from_dict(samples[name] | {"warnings": LABELS}).to_latex(unit=LABELS[0]) for name in PUBLISHED
    ]
    with_alternative["alternatives"][0] |= {"difference": LABELS[0], "warnings": LABELS}
    tables.append(f2f.from_dict(with_alternative).to_latex(unit=LABELS[0]))
    codes = [*range(0x400), *range(0x2000, 0x2300)]
    body = [rf"\begin{{table}}{tables[0]}\end{{table}}", *tables, *(as_text(chr(each)) for each in codes)]
    (tmp_path / "paper.tex").write_text(
        "\n".join([r"\documentclass{article}\begin{document}", *body, r"\end{document}"])
    )
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1000:]
    assert "Missing character" not in (tmp_path / "paper.log").read_text(errors="replace")
