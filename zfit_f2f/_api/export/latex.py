"""Tables in LaTeX. They are ASCII and need no package, so every engine and journal class takes them."""

from __future__ import annotations

import decimal
import itertools
import math
import re
import string
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

from ..._math.digits import EXACT_DIGITS
from ..records.estimates import Estimate
from .sheets import Cell, Name, Sheet, code_of, printable

_ROWS_ON_A_PAGE = 30  # a tabular does not break, so a longer one would run off the page unseen
_MOST_COLUMNS = 5  # at full size
_PLAIN_POWERS = range(-3, 6)  # of ten, which are written out
_EXACT = decimal.Context(prec=700, rounding=decimal.ROUND_HALF_UP)  # enough for any two floats

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau "
    "upsilon phi chi psi omega"
)
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_MATH = {
    **{
        chr(first + index): rf"\{name}" if len(name) > 1 else rf"\mathrm{{{name}}}"
        for first, names in ((0x3B1, _GREEK), (0x391, _CAPITALS))
        for index, name in enumerate(names.split())
    },
    **{"$": r"\$", "<": "<", ">": ">", "|": "|", "\\": r"\backslash", "\N{MINUS SIGN}": "-"},
    **{"±": r"\pm", "∓": r"\mp", "·": r"\cdot", "°": r"{}^\circ", "√": r"\surd", "∞": r"\infty"},
    **{"→": r"\to", "←": r"\leftarrow", "≤": r"\leq", "≥": r"\geq", "≈": r"\approx", "≠": r"\neq"},
    **{"\N{MULTIPLICATION SIGN}": r"\times", "\N{PRIME}": "'", "\N{SCRIPT SMALL L}": r"\ell"},
}
_TEXT = {
    **{each: rf"\{each}" for each in "#%&_{}"},
    # These would join their neighbours in a ligature, or be taken for an argument of the line break before.
    **{each: f"{{{each}}}" for each in "[*`"},
    **{"^": r"\^{}", "~": r"\~{}", '"': r"\texttt{\char34}", "\N{EN DASH}": "{--}", "\N{EM DASH}": "{---}"},
    **{
        "\N{LEFT SINGLE QUOTATION MARK}": "{`}",
        "\N{RIGHT SINGLE QUOTATION MARK}": "{'}",
        "“": "{``}",
        "”": "{''}",
    },
    **{
        letter: rf"{{\{name}}}"
        for letter, name in zip("ßæÆœŒøØłŁ", ["ss", "ae", "AE", "oe", "OE", "o", "O", "l", "L"], strict=True)
    },
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def latex_of(sheet: Sheet, warnings: Sequence[str]) -> str:
    """Return a tabular for each page of rows, and the notes below the last."""
    columns = [*sheet.keys, *sheet.columns]
    sides = "".join("l" if all(isinstance(x, Name | str) for x in each.cells) else "r" for each in columns)
    header = " & ".join(_cell(each.name, "") for each in columns) + r" \\"
    cells = ([_cell(cell, each.spec) for cell in each.cells] for each in columns)
    rows = [" & ".join(row) + r" \\" for row in zip(*cells, strict=True)]
    style = r"\footnotesize\setlength{\tabcolsep}{3pt}" * (len(columns) > _MOST_COLUMNS)
    opening = rf"{{\renewcommand{{\arraystretch}}{{1.2}}{style}\noindent\begin{{tabular}}{{{sides}}}"
    lines = []
    for start in range(0, max(len(rows), 1), _ROWS_ON_A_PAGE):
        lines += [opening, r"\hline", header, r"\hline", *rows[start : start + _ROWS_ON_A_PAGE]]
        lines += [r"\hline", r"\end{tabular}\par}\medskip"]
    below = [" ".join(sheet.notes), *warnings, *sheet.paragraphs]
    lines += [rf"{{\footnotesize\raggedright {as_text(each)}\par}}" for each in below]
    return "\n".join(lines) + "\n"


def as_text(text: str) -> str:
    """Return LaTeX that shows this text, whatever it holds."""
    letters = re.findall(r".[\u0300-\u036f]*", unicodedata.normalize("NFC", printable(text)))
    # Two of these in a row would become a dash or a quotation mark.
    return "".join(
        _letter(each) + "{}" * (each == following and each in "-',")
        for each, following in itertools.zip_longest(letters, letters[1:])
    )


def _letter(marked: str) -> str:
    """Return one character, with the accents that follow it."""
    if marked in _MATH:
        return f"${{{_MATH[marked]}}}$"
    if marked in _TEXT or marked.isascii():
        return _TEXT.get(marked, marked)
    letter, *accents = list(unicodedata.normalize("NFD", marked))
    if accents in (["\N{COMBINING MACRON}"], ["\N{COMBINING OVERLINE}"]):  # as for an antiparticle
        return rf"$\overline{{\mbox{{{_letter(letter)}}}}}$"
    if len(accents) == 1 and accents[0] in _ACCENTS and letter in string.ascii_letters:
        return rf"\{_ACCENTS[accents[0]]}{{{letter}}}"
    if len(marked) > 1:
        return "".join(map(_letter, marked))
    if (plain := unicodedata.normalize("NFKC", marked)) == marked:
        return as_text(code_of(marked))
    script = _SCRIPTS.get(unicodedata.decomposition(marked).partition(" ")[0])
    return as_text(plain) if script is None else f"{script}{{{as_text(plain)}}}"


def _cell(cell: Cell, spec: str) -> str:
    if isinstance(cell, Name):
        name = f"${cell.symbol}$" if cell.symbol else as_text(cell.text)
        return f"{name} [{as_text(cell.unit)}]" if cell.unit and name else name
    if isinstance(cell, str):
        return as_text(cell)
    if not isinstance(cell, Estimate):
        return _number(cell, spec)
    if math.isfinite(cell.value) and 0 < cell.error < math.inf:
        return _in_math(*rounded_as_pdg(*cell))
    return _number(cell.value, f".{EXACT_DIGITS}g") + (" (fixed)" if cell.error == 0 else " (error unknown)")


def _number(value: float, spec: str) -> str:
    if not math.isfinite(value):
        return "--" if math.isnan(value) else rf"${'-' * (value < 0)}\infty$"
    return _in_math(_EXACT.plus(Decimal(format(value, spec))))


def rounded_as_pdg(value: float, error: float) -> tuple[Decimal, Decimal]:
    """Round by the three highest digits of the error.

    From 100 to 354 it keeps two digits, and from 355 to 949 one. From 950 it becomes 1000, and keeps two.
    """
    exact = Decimal(str(error))
    leading = int(exact.scaleb(2 - exact.adjusted()))
    place = Decimal(1).scaleb(exact.adjusted() - (leading < 355))
    return _EXACT.plus(_EXACT.quantize(Decimal(str(value)), place)), _EXACT.quantize(exact, place)


def _in_math(*numbers: Decimal) -> str:
    """Return a number, or a value with its error."""
    power = max(each.copy_abs() for each in numbers).adjusted()
    if power in _PLAIN_POWERS or not any(numbers) or (power > 0 and int(numbers[0].as_tuple().exponent) <= 0):
        power = 0
    text = r" \pm ".join(f"{_EXACT.scaleb(each, -power):f}" for each in numbers)
    if not power:
        return f"${text}$"
    return rf"${f'({text})' if len(numbers) > 1 else text} \times 10^{{{power}}}$"
