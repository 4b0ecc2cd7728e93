"""The census: `fit_spectrum` on published tables, with nothing given but the window.

`census_tables/` lists the tables, and the states that each must and may show. Those are model-labelled, from
the Particle Data Group's values and the papers' claims. The data are each collaboration's, whose name, year
and INSPIRE number make a file's name. They are fetched as `zfit_f2f.datasets` fetches its own.

The set "unseen" was not looked at while the search was made. To keep its figures honest, change
nothing in the search for the sake of one of its tables.
"""

from __future__ import annotations

import csv
import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header
from zfit_f2f import datasets

State = tuple[float, float]
COLUMNS = (
    "tables",
    "first reading right",
    "some reading right",
    "required states",
    "of those, in some reading",
    "wrong, with no alternative and no warning",
    "with no alternative",
    "right, with another warning",
)


def _rows(name: str) -> list[dict[str, str]]:
    with (Path(__file__).with_name("census_tables") / f"{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


STATES = {row["name"]: (float(row["m in MeV"]), float(row["gamma in MeV"])) for row in _rows("states")}
SOURCES = {
    row["file"]: datasets._Source(f"{datasets._RIVET}{row['folder']}/", row["sha256"])
    for row in _rows("files")
}


class Table(NamedTuple):
    """Published points, what a fit is told of them, and their states in the table's unit."""

    name: str
    group: str
    points: f2f.Points
    window: tuple[float, float]
    resolution: float
    radiation: f2f.InitialStateRadiation | None
    required: list[State]
    allowed: list[State]

    @classmethod
    def of(cls, row: dict[str, str]) -> Table:
        """Read one. An error is the mean of both sides, and a point with none is left out."""
        columns = datasets._yoda_table(
            f"{row['file']}.yoda", int(row["table"]), int(row["column"]), SOURCES.get(row["file"])
        )
        x, below, above, y, down, up = columns[:, columns[4] + columns[5] > 0]
        if "binned" not in row["flags"]:
            below = above = 0 * x
        unit = {"MeV": 1, "GeV": 1e3}[row["unit"]]
        required, allowed = (
            [(STATES[name][0] / unit, STATES[name][1] / unit) for name in row[key].split()]
            for key in ("required", "allowed")
        )
        return cls(
            row["name"],
            row["set"],
            f2f.Points(x + (above - below) / 2, y, (down + up) / 2, widths=below + above),
            (float(row["low"]), float(row["high"])),
            float(row["resolution"] or 0),
            f2f.InitialStateRadiation(row["unit"]) if "visible" in row["flags"] else None,
            required,
            allowed,
        )

    def fitted(self) -> f2f.SpectrumFit:
        """Return the fit of the points in the window."""
        points = self.points.between(*self.window)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", f2f.F2FWarning)  # the result keeps them
            return f2f.fit_spectrum(points, resolution=self.resolution, radiation=self.radiation)

    def is_right(self, result: f2f.SpectrumFit) -> bool:
        """Tell whether each required state was found, and nothing that is no state."""
        found, states = result.resonances, self.required + self.allowed
        return all(any(self._matches(each, state) for each in found) for state in self.required) and all(
            any(self._matches(each, state) for state in states) for each in found
        )

    def n_found(self, readings: Sequence[f2f.SpectrumFit]) -> int:
        """Return how many of the required states are in some reading."""
        resonances = [resonance for reading in readings for resonance in reading.resonances]
        return sum(any(self._matches(each, state) for each in resonances) for state in self.required)

    def _matches(self, found: f2f.Resonance, state: State) -> bool:
        (m, gamma), blur = state, 2.355 * self.resolution
        step = np.median(np.diff(np.unique(self.points.between(*self.window).x)))
        ratio = math.hypot(found.gamma.value, blur) / math.hypot(gamma, blur)
        return bool(abs(found.m.value - m) <= np.nanmax([3 * found.m.error, gamma / 2, step, 3e-4 * m])) and (
            0.5 <= ratio <= 2 or abs(found.gamma.value - gamma) <= 3 * found.gamma.error
        )


def tables() -> list[Table]:
    """Return them all."""
    return list(map(Table.of, _rows("tables")))


def table_named(name: str) -> Table:
    """Return one of them."""
    return Table.of(next(row for row in _rows("tables") if row["name"] == name))


def verdict_on(table: Table) -> Counter[str]:
    """Fit a table, print its readings, and return what it adds to each of the `COLUMNS`."""
    first = table.fitted()
    readings = first, *first.alternatives
    are_right = [table.is_right(reading) for reading in readings]
    print(table.name)
    for reading, is_right in zip(readings, are_right, strict=True):
        print(
            f"    {'right' if is_right else 'wrong'}:", "; ".join(map(str, reading.resonances)) or "nothing"
        )
    print(*(f"    {warning}\n" for warning in first.warnings), sep="", end="", flush=True)
    other_warnings = [warning for warning in first.warnings if "alternatives" not in warning]
    counts = (
        1,
        are_right[0],
        any(are_right),
        len(table.required),
        table.n_found(readings),
        not are_right[0] and not first.warnings,
        not first.alternatives,
        are_right[0] and bool(other_warnings),
    )
    return Counter(dict(zip(COLUMNS, map(int, counts), strict=True)))


def main(arguments: list[str] | None = None) -> None:
    """Print each table's readings, and then a Markdown table."""
    command_line = CommandLine(__doc__)
    command_line.add_argument("names", nargs="*", help="tables or sets; by default all")
    command_line.add_size("--every", "fit only one table in so many", full=1, smallest=30)
    options = command_line.read(arguments)
    by_set: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for table in tables()[:: options.every]:
        if not options.names or {table.name, table.group} & {*options.names}:
            by_set[table.group] += verdict_on(table)
    print()
    print_header(f"| set | {' | '.join(COLUMNS)} |")
    for name, counts in by_set.items():
        print(f"| {name} | {' | '.join(str(counts[column]) for column in COLUMNS)} |")


if __name__ == "__main__":
    main()
