"""The numbers that fits, scans and limits publish, in tables that each output rounds in its own way."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from ..._math.arrays import blocks
from ..._math.digits import EXACT_DIGITS, distinct_format
from ..._math.significance import SMALLEST_P
from ..records.estimates import Estimate
from ..records.listings import ABOUT_CRITERION, ABOUT_NOT_FIRM, marks_of

if TYPE_CHECKING:
    from ..results.hypotheses import WidthLimit
    from ..results.resonance_fit import ResonanceFit
    from ..results.scan import Scan, StrengthLimits
    from ..results.solutions import Solutions
    from ..results.spectrum_fit import Resonance, SpectrumFit


class Name(NamedTuple):
    """What a quantity is called. Only `symbol` is LaTeX, so it must never come from a user."""

    text: str
    symbol: str = ""
    unit: str = ""


Cell: TypeAlias = Estimate | Name | float | str


class Column(NamedTuple):
    """Plain numbers go into a paper in the format `spec`, and to HEPData with so many `digits`.

    A key that `is_axis` holds the numbers that a curve or a map is drawn against. HEPData gets more digits if
    those do not tell its values apart.
    """

    name: Name
    cells: Sequence[Cell]
    spec: str = "#.3g"
    digits: int = 6
    is_axis: bool = False


class Sheet(NamedTuple):
    """`keys` tell the rows apart. `name` is short and ours, since it names a file. `notes` are sentences.

    In a paper the notes run on, and each of the `paragraphs` below them starts a line. A paper gets a
    result's first sheet, and any later one that `is_for_paper`. A sheet that is too large for HEPData is
    replaced by its `abridged` form.
    """

    name: str
    notes: Sequence[str]
    keys: Sequence[Column]
    columns: Sequence[Column]
    paragraphs: Sequence[str] = ()
    is_for_paper: bool = False
    abridged: Sheet | None = None


def remarks(cells: Sequence[str], name: str = "Remark") -> list[Column]:
    """Return a column of remarks, unless all are empty."""
    return [Column(Name(name), cells)] * any(cells)


def code_of(letter: str) -> str:
    """Return what stands for a character that cannot be shown."""
    return f"[U+{ord(letter):04X}]"


def printable(text: str) -> str:
    """Return text on one line, with no control characters."""
    return "".join(each if each.isprintable() else code_of(each) for each in " ".join(text.split()))


_CONSTANT_WIDTHS = "Widths are constant, with the pole at s = m² \N{MINUS SIGN} i m Γ."
_TOTAL_ERRORS = "Errors are total ones."
_SYMBOLS = {"m": "m", "gamma": r"\Gamma", "n_sym": r"n_\mathrm{sym}", "n_asym": r"n_\mathrm{asym}"}
_SOLUTIONS_A_SHEET = 4
_SIGNIFICANCE = Name("Local significance")
_LIMITS = (
    Name("Observed"),
    *(Name(f"Expected, {n:+d} sigma", rf"{n:+d}\sigma") if n else Name("Expected") for n in range(-2, 3)),
)


def _name(key: str, unit: str = "") -> Name:
    return Name(key, _SYMBOLS.get(key, ""), unit)


def _sentences(*lines: str) -> list[str]:
    return [each if each.endswith(".") else f"{each}." for each in lines]


def of_resonance_fit(fit: ResonanceFit, unit: str) -> list[Sheet]:
    """Return the parameters and their covariance."""
    summary = fit._summary
    propagator = fit._summary_of_propagator()
    convention = [_CONSTANT_WIDTHS] if propagator is None else propagator.sentences("The resonance")
    goodness = _goodness(fit, summary.chi2, summary.dof)
    notes = _sentences(fit._table().title, *convention, _TOTAL_ERRORS, *summary.notes, goodness)
    return _of_parameters(fit, notes, {"m": unit, "gamma": unit})


def of_spectrum_fit(fit: SpectrumFit, unit: str) -> list[Sheet]:
    """Return the resonances, any alternatives, and then all parameters and their covariance."""
    notes = _sentences(
        fit._table().title,
        *fit._notes_on_reading(),
        *fit._convention(_CONSTANT_WIDTHS),
        _TOTAL_ERRORS,
        *map(str, fit._channels),
        _goodness(fit, fit._chi2, fit._dof),
    )
    numbers, marks = range(len(fit.resonances)), marks_of(fit.resonances)
    columns = [*_resonance_columns(fit.resonances, unit), *remarks(marks)]
    sheets = [Sheet("Resonances", notes, [Column(Name("Resonance"), numbers, "d")], columns)]
    if fit.alternatives:
        sheets.append(_of_alternatives(fit, unit))

    # The mass and the width of a resonance carry its mark among the parameters too.
    mark_by_name = {f"{key}_{number}": mark for number, mark in enumerate(marks) for key in ("m", "gamma")}
    parameter_marks = [mark_by_name.get(name, "") for name in fit.parameters]
    return [*sheets, *_of_parameters(fit, notes, dict.fromkeys(mark_by_name, unit), parameter_marks)]


def _resonance_columns(resonances: Sequence[Resonance | None], unit: str) -> list[Column]:
    """Return the masses, the widths, any poles and the significances. None gives a row with no numbers."""

    def cells(attribute: str) -> list[Cell]:
        return [math.nan if resonance is None else getattr(resonance, attribute) for resonance in resonances]

    columns = [Column(_name("m", unit), cells("m")), Column(_name("gamma", unit), cells("gamma"))]
    sheets = ["" if resonance is None else resonance.sheet for resonance in resonances]
    if any(sheets):  # a propagator's own m and gamma may be far from its pole
        poles = [None if resonance is None else resonance.pole for resonance in resonances]
        for key in "m", "gamma":
            name = Name(f"Pole's {key}", rf"{_SYMBOLS[key]}_\mathrm{{pole}}", unit)
            columns.append(Column(name, [math.nan if pole is None else getattr(pole, key) for pole in poles]))
        columns.append(Column(Name("Sheet"), sheets))
    return [*columns, Column(_SIGNIFICANCE, cells("significance"), ".1f")]


def _of_alternatives(fit: SpectrumFit, unit: str) -> Sheet:
    """Return a row for each resonance of each alternative, and one row for an alternative that has none."""
    indices: list[int] = []
    resonances: list[Resonance | None] = []
    marks: list[str] = []
    paragraphs: list[str] = []
    for index, reading in enumerate(fit.alternatives):
        indices += [index] * max(len(reading.resonances), 1)
        resonances += reading.resonances or [None]
        marks += marks_of(reading.resonances) or ["no resonance"]
        difference = f"Alternative {index}: {reading._difference}"
        goodness = _goodness(reading, reading._chi2, reading._dof)
        paragraphs.append(" ".join([*_sentences(difference, goodness), *reading._warning_lines()]))

    notes = ["The resonances of the other readings that the data allow.", ABOUT_CRITERION]
    notes += [*fit._convention(_CONSTANT_WIDTHS), _TOTAL_ERRORS]
    if not all(resonance.is_firm for resonance in resonances if resonance is not None):
        notes.append(ABOUT_NOT_FIRM)
    criteria = [fit.alternatives[index].criterion - fit.criterion for index in indices]
    columns = [
        Column(Name("Relative criterion"), criteria, ".1f"),
        *_resonance_columns(resonances, unit),
        *remarks(marks),
    ]
    keys = [Column(Name("Alternative"), indices, "d")]
    return Sheet("Alternatives", notes, keys, columns, paragraphs, is_for_paper=True)


def of_solutions(solutions: Solutions, unit: str) -> list[Sheet]:
    """Return a column for each solution, on as many sheets as fit a page."""
    symbols = {"m": "m", "gamma": r"\Gamma", "n_signal": "N", "phase": r"\phi"}
    units = {"m": unit, "gamma": unit, "phase": "rad"}
    keys = [(key, index) for index in range(len(solutions[0].m)) for key in symbols]
    names = [Name(f"{key}_{index}", f"{symbols[key]}_{{{index}}}", units.get(key, "")) for key, index in keys]
    columns = [
        Column(
            Name(f"Solution {at}" + ", not valid" * (not each.valid)),
            [getattr(each, key)[k] for key, k in keys],
        )
        for at, each in enumerate(solutions)
    ]
    table = solutions._table()
    notes, parts = (
        _sentences(table.title, table.notes[-1], _CONSTANT_WIDTHS, _TOTAL_ERRORS),
        blocks(len(columns), _SOLUTIONS_A_SHEET),
    )
    return [
        Sheet(
            "Solutions" + f" from {part.start}" * (len(parts) > 1),
            notes,
            [Column(Name("Parameter"), names)],
            columns[part],
        )
        for part in parts
    ]


def _goodness(fit: ResonanceFit | SpectrumFit, chi2: float, dof: int) -> str:
    if math.isnan(fit.gof):
        return "The goodness of fit was not tested"
    return f"χ² = {chi2:.1f} for {dof} degrees of freedom (p = {fit.gof:.2g})"


def _of_parameters(
    fit: ResonanceFit | SpectrumFit, notes: list[str], units: dict[str, str], marks: Sequence[str] = ()
) -> list[Sheet]:
    """Return the parameters, with any `marks` beside their values, and their covariance."""
    names = [_name(key, units.get(key, "")) for key in fit.parameters]
    values = Column(Name("Value"), list(fit.parameters.values()))
    covariance = np.asarray(fit.covariance)
    of_poles = [index for index, key in enumerate(fit.parameters) if key in units]
    abridged = _of_covariance(
        [names[index] for index in of_poles],
        covariance[np.ix_(of_poles, of_poles)],
        ["The covariance of the masses and widths. That of all parameters is in the attached file.", *notes],
    )
    whole = _of_covariance(names, covariance, ["The covariance of the parameters.", *notes])
    return [
        Sheet("Parameters", notes, [Column(Name("Parameter"), names)], [values, *remarks(marks)]),
        whole._replace(abridged=abridged),
    ]


def _of_covariance(names: list[Name], covariance: np.ndarray, notes: list[str]) -> Sheet:
    """Return a row for each entry of a matrix."""
    pairs = [
        Column(Name("First parameter"), [name for name in names for _ in names]),
        Column(Name("Second parameter"), names * len(names)),
    ]
    entries = Column(Name("Covariance"), covariance.ravel().tolist(), digits=EXACT_DIGITS)
    return Sheet("Covariance", notes, pairs, [entries])


def grid_formats(result: Scan | StrengthLimits) -> tuple[str, str]:
    """Return the formats of a grid's masses and of its widths. A lone mass is written as it was given."""
    has_one_mass = np.ptp(result.masses) == 0
    mass_format = f".{EXACT_DIGITS}g" if has_one_mass else distinct_format(result.masses)
    return mass_format, distinct_format(result.widths)


def _grid(result: Scan | StrengthLimits, unit: str) -> list[Column]:
    """Return the mass and the width of each point."""
    names = _name("m", unit), Name("gamma / m", r"\Gamma / m") if result.relative else _name("gamma", unit)
    axes = np.meshgrid(result.masses, result.widths, indexing="ij")
    return [
        Column(name, axis.ravel().tolist(), spec, EXACT_DIGITS, is_axis=True)
        for name, axis, spec in zip(names, axes, grid_formats(result), strict=True)
    ]


def _marks(*kinds: tuple[str, np.ndarray]) -> list[Column]:
    """Return each point's remark: the first that applies to it."""
    return remarks(np.select([each for _, each in kinds], [word for word, _ in kinds], "").ravel().tolist())


def of_scan(scan: Scan, unit: str) -> list[Sheet]:
    """Return the tests at each point, and the fitted amplitudes."""
    kind = "with interference" if scan.interference else "for a plain peak, on one side"
    notes = _sentences(
        f"Local tests of no resonance, {kind}. They do not allow for looking everywhere", *scan._notes
    )
    tests = [
        Column(Name("q", "q"), scan.q.ravel().tolist(), ".1f"),
        Column(Name("Local p0", "p_0"), scan.p0.ravel().tolist(), "#.2g"),
        Column(_SIGNIFICANCE, scan.significance.ravel().tolist(), ".2f"),
    ]
    marks = _marks(
        ("failed", ~scan.valid), ("few events", scan.sparse), ("p0 is a bound", scan.p0 <= SMALLEST_P)
    )
    amplitudes = [
        Column(_name(key), _estimates(getattr(scan, key).flat, getattr(scan, f"{key}_error").flat))
        for key in ("n_sym", "n_asym")[: 1 + scan.interference]
    ]
    title = f"The fitted amplitudes{' per unit of the factor' * scan._has_factor}, with no bound at zero."
    grid = _grid(scan, unit)
    return [
        Sheet("Local tests", notes, grid, [*tests, *marks]),
        Sheet("Amplitudes", [title, *notes[1:]], grid, [*amplitudes, *marks]),
    ]


def _estimates(values: Iterable[float], errors: Iterable[float]) -> Sequence[Estimate]:
    return list(map(Estimate, map(float, values), map(float, errors)))


def of_strength_limits(limits: StrengthLimits, unit: str) -> list[Sheet]:
    """Return the limits at each point."""
    rows = zip(_LIMITS, [limits.observed, *limits.expected], strict=True)
    columns = [Column(name, each.ravel().tolist()) for name, each in rows]
    marks = _marks(("no limit", ~limits.valid), ("toys" if limits.n_toys else "few events", limits.sparse))
    is_infinite = np.isinf(limits.observed) | np.isinf(limits.expected).any(axis=0)
    marks += remarks(np.where(is_infinite, "not reached", "").ravel().tolist(), "Remark on infinite limits")
    return [Sheet("Limits", _sentences(limits._table().title), _grid(limits, unit), [*columns, *marks])]


def of_width_limit(limit: WidthLimit, unit: str) -> list[Sheet]:
    """Return the limits, and the CLs that they come from."""
    table, values = limit._table(), [limit.observed, *limit.expected]
    notes = _sentences(table.title, *table.notes)
    missed = remarks(["" if math.isfinite(each) else "not reached" for each in values])
    kinds = Column(Name("Limit"), [each.text for each in _LIMITS])
    subject = Name(limit._subject[0].upper() + limit._subject[1:], unit=unit)
    tested = Column(subject, limit.widths.tolist(), digits=EXACT_DIGITS, is_axis=True)
    rows = zip(_LIMITS, [limit.cls, *limit.expected_cls], strict=True)
    return [
        Sheet("Upper limit", notes, [kinds], [Column(subject, values), *missed]),
        Sheet(
            "CLs",
            ["CLs at each tested value.", *notes],
            [tested],
            [Column(name, each.tolist()) for name, each in rows],
        ),
    ]
