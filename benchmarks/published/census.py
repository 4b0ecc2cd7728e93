"""The census: `fit_spectrum` on published tables, with nothing given but the window.

`census_tables/` lists the tables, and the states that each must and may show. Those are model-labelled, from
the Particle Data Group's values and the papers' claims. The data are each collaboration's, whose name, year
and INSPIRE number make a file's name. They are fetched as `zfit_f2f.datasets` fetches its own.
"""

from __future__ import annotations

import csv
import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header
from zfit_f2f import datasets

State = tuple[float, float]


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

    def fitted(self, cut: tuple[float, float] = (0, 0)) -> f2f.SpectrumFit:
        """Return the fit, with some shares of the window `cut` off below and above."""
        low, high = self.window
        points = self.points.between(low + cut[0] * (high - low), high - cut[1] * (high - low))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", f2f.F2FWarning)  # the result keeps them
            return f2f.fit_spectrum(points, resolution=self.resolution, radiation=self.radiation)

    def is_right(self, result: f2f.SpectrumFit) -> bool:
        """Tell whether each required state was found, and nothing that is no state."""
        found, states = result.resonances, self.required + self.allowed
        return all(any(self._matches(each, state) for each in found) for state in self.required) and all(
            any(self._matches(each, state) for state in states) for each in found
        )

    def keeps_states(self, cut: tuple[float, float]) -> bool:
        """Tell whether each required state is still half a width inside a window that was cut."""
        low, high = self.window
        low, high = low + cut[0] * (high - low), high - cut[1] * (high - low)
        return all(low + gamma / 2 < m < high - gamma / 2 for m, gamma in self.required)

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


def main(arguments: list[str] | None = None) -> None:
    """Print each table's result, and then a Markdown table."""
    command_line = CommandLine(__doc__)
    command_line.add_argument("names", nargs="*", help="tables or sets; by default all")
    command_line.add_size("--every", "fit only one table in so many", full=1, smallest=20)
    options = command_line.read(arguments)
    verdicts: dict[str, list[tuple[bool, bool, list[bool]]]] = {}
    for table in tables()[:: options.every]:
        if options.names and not {table.name, table.group} & {*options.names}:
            continue
        is_right = table.is_right(result := table.fitted())
        cuts = filter(table.keeps_states, [(0.1, 0.0), (0.0, 0.1)])
        changed = [table.is_right(table.fitted(cut)) != is_right for cut in cuts]
        verdicts.setdefault(table.group, []).append((is_right, bool(result.warnings), changed))
        print(f"{table.name}: {'right' if is_right else 'WRONG'}{', changed by a cut' * any(changed)}")
        print(
            *(f"    {each}\n" for each in (*result.resonances, *result.warnings)), sep="", end="", flush=True
        )
    print()
    print_header(
        "| set | tables | right | wrong, unwarned | right, warned | verdicts changed by cutting a tenth |"
    )
    for group, found in verdicts.items():
        right, warned = np.array([each[:2] for each in found]).T
        changed = [one for each in found for one in each[2]]
        counts = right.size, right.sum(), (~right & ~warned).sum(), (right & warned).sum()
        print(f"| {group} | {' | '.join(map(str, counts))} | {sum(changed)} of {len(changed)} |")


if __name__ == "__main__":
    main()
