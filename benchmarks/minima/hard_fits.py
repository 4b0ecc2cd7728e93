"""Fit hard toys, count the fits that are not valid, and compare the minima that two versions find.

Each minimum is judged by a likelihood that is written here with scipy.special.wofz. Python takes the package
from the folder that it starts in, so the other version runs in its own checkout::

    python -m benchmarks.minima.hard_fits --save new.jsonl
    (cd ../older && PYTHONPATH="$OLDPWD" python -m benchmarks.minima.hard_fits --save old.jsonl)
    python -m benchmarks.minima.hard_fits --compare new.jsonl ../older/old.jsonl
"""

import collections
import json
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header

LOW, HIGH = WINDOW = (50.0, 200.0)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(6)


class Case(NamedTuple):
    """One toy. `data` are events, or counts with their edges."""

    data: Any
    events: float
    sigma: float
    degree: int
    envelope: bool
    is_empty_dip: bool


def line_shape(x: np.ndarray, m: float, gamma: float, sigma: float) -> np.ndarray:
    """Return the symmetric shape plus i times the antisymmetric one."""
    distance = x - np.sqrt(complex(m * m, -m * gamma))
    if sigma == 0:
        return 1j / (np.pi * distance)
    return special.wofz(distance / (sigma * np.sqrt(2))) / (sigma * np.sqrt(2 * np.pi))


def mesh_around(m: float, gamma: float, sigma: float) -> np.ndarray:
    """Return edges that resolve a resonance of any width."""
    z = np.sqrt(complex(m * m, -m * gamma))
    graded = z.real + np.hypot(z.imag, sigma) * np.sinh(np.linspace(-20, 20, 401))
    return np.unique(np.clip([*np.linspace(LOW, HIGH, 301), *graded], LOW, HIGH))


def draw(index: int) -> Case:
    """Return a toy of 20 to 1e6 events, at any phase, with a width from zero to a third of the window."""
    rng = np.random.default_rng([2026, index])
    events, m, slope = 20 * 5e4 ** rng.random(), rng.uniform(70, 180), rng.uniform(-2.5, 0.5)
    sigma = 0.0 if rng.random() < 0.3 else 0.5 * 12 ** rng.random()
    gamma = 0.0 if sigma and rng.random() < 0.15 else 0.3 * (50 / 0.3) ** rng.random()
    mesh = mesh_around(m, gamma, sigma)
    mesh = np.interp(np.arange(8 * mesh.size - 7) / 8, np.arange(mesh.size), mesh)
    x, widths = (mesh[1:] + mesh[:-1]) / 2, np.diff(mesh)
    background = np.exp(slope * (2 * x - LOW - HIGH) / (HIGH - LOW))
    background *= events / (background @ widths)
    is_empty_dip = rng.random() < 0.25
    phase = rng.uniform(np.pi / 2, 3 * np.pi / 2) if is_empty_dip else rng.uniform(0, 2 * np.pi)
    shape = (np.exp(1j * phase) * line_shape(x, m, gamma, sigma)).real
    deepest = 1 / max((-shape / background).max(), 1e-300)
    wanted = 3 * 15 ** rng.random() / np.sqrt(shape**2 / background @ widths)
    totals = np.cumsum((background + (deepest if is_empty_dip else min(wanted, deepest)) * shape) * widths)
    totals = np.append(0, np.maximum.accumulate(np.maximum(totals, 0))) * events / totals[-1]
    if rng.random() < 0.5:
        data = np.interp(rng.uniform(0, events, max(rng.poisson(events), 1)), totals, mesh)
    else:
        edges = np.linspace(LOW, HIGH, rng.choice([50, 150, 300, 1000]) + 1)
        data = rng.poisson(np.diff(np.interp(edges, mesh, totals))), edges
    degree, envelope = int(rng.choice([1, 1, 2])), sigma == 0 and rng.random() < 0.3
    return Case(data, events, sigma, degree, bool(envelope), bool(is_empty_dip))


def negative_log_likelihood(case: Case, values: list[float]) -> float:
    """Return it for m, gamma, n_sym, n_asym, the background's yield and its coefficients."""
    m, gamma, n_sym, n_asym, events, *coefficients = values
    is_binned = isinstance(case.data, tuple)
    mesh = np.union1d(mesh_around(m, gamma, case.sigma), case.data[1] if is_binned else [])
    half = np.diff(mesh)[:, None] / 2
    nodes, weights = mesh[:-1, None] + half * (1 + NODES), half * WEIGHTS

    def exponent(x: Any) -> Any:
        return np.polynomial.legendre.legval((2 * x - LOW - HIGH) / (HIGH - LOW), [0, *coefficients])

    def density(x: np.ndarray) -> np.ndarray:
        signal = (complex(n_sym, -n_asym) * line_shape(x, m, gamma, case.sigma)).real
        root = np.exp((exponent(x) - exponent(m)) / 2) if case.envelope else 1
        return events * np.exp(exponent(x) - special.logsumexp(exponent(nodes), b=weights)) + root * signal

    cells = (density(nodes) * weights).sum(axis=1)
    if not is_binned:
        return float(cells.sum() - np.log(np.maximum(density(case.data), 1e-300)).sum())
    counts, edges = case.data
    expected = np.add.reduceat(cells, np.searchsorted(mesh, edges[:-1]))
    return float(special.kl_div(counts, np.maximum(expected, 1e-300)).sum())


def run(path: Path, indices: range) -> None:
    """Fit the toys, write a line for each, and say how many are not valid."""
    warnings.simplefilter("ignore")
    tally: collections.Counter[tuple[bool, bool]] = collections.Counter()
    with path.open("w") as file:
        for index in indices:
            case = draw(index)
            began = time.perf_counter()
            result = f2f.fit(
                case.data, case.degree, obs=WINDOW, resolution=case.sigma, envelope=case.envelope
            )
            seconds, values = time.perf_counter() - began, [each.value for each in result.parameters.values()]
            record = {
                "toy": index,
                "valid": result.valid,
                "significant": not any("no significant structure" in each for each in result.warnings),
                "nll": negative_log_likelihood(case, values),
                "values": values,
                "errors": [result.m.error, result.gamma.error],
                "warnings": result.warnings,
                "seconds": seconds,
            }
            print(json.dumps(record), file=file, flush=True)
            tally[record["significant"], result.valid] += 1
    for is_significant, name in (True, "With"), (False, "Without"):
        failed, valid = tally[is_significant, False], tally[is_significant, True]
        print(f"{name} a significant structure: {failed} of {failed + valid} are not valid.")


def compare(new_path: Path, old_path: Path) -> None:
    """Print a Markdown table, for the toys that both files hold."""
    files = [
        {record["toy"]: record for record in map(json.loads, path.read_text().splitlines())}
        for path in (new_path, old_path)
    ]
    toys = sorted(files[0].keys() & files[1].keys())
    new, old = (
        {
            key: np.array([file[toy][key] for toy in toys])
            for key in ("valid", "significant", "nll", "seconds")
        }
        for file in files
    )
    rise, significant = new["nll"] - old["nll"], new["significant"] | old["significant"]
    rows = {
        "toys": np.ones(len(toys), bool),
        "not valid": ~new["valid"],
        "not valid in the other version": ~old["valid"],
        "valid, and worse by over 0.1 in the log-likelihood": new["valid"] & (rise > 0.1),
        "valid, and worse by over 1": new["valid"] & (rise > 1),
        "valid, and better by over 0.1": new["valid"] & (rise < -0.1),
        "valid, and better by over 1": new["valid"] & (rise < -1),
    }
    print_header("| | a significant structure in either fit | none in both |")
    for name, chosen in rows.items():
        print(f"| {name} | {(chosen & significant).sum()} | {(chosen & ~significant).sum()} |")
    medians = np.median([new["seconds"], old["seconds"]], axis=1)
    print(f"\nMedian seconds for a fit: {medians[0]:.3g}, against {medians[1]:.3g}.")
    print("Worse, with a structure:", np.array(toys)[new["valid"] & (rise > 0.1) & significant].tolist())


def main(arguments: list[str] | None = None) -> None:
    """Fit the toys, or compare two saved runs."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--toys", "toys to fit", full=20_000, smallest=4)
    command_line.add_argument("--first", type=int, default=0, help="the number of the first toy")
    command_line.add_argument("--save", type=Path, metavar="FILE", help="keep a line of JSON for each fit")
    command_line.add_argument(
        "--compare",
        type=Path,
        nargs=2,
        metavar=("NEW", "OLD"),
        help="fit nothing, and compare two saved runs",
    )
    options = command_line.read(arguments)
    if options.compare:
        compare(*options.compare)
        return
    with tempfile.TemporaryDirectory() as folder:
        path = options.save or Path(folder, "fits.jsonl")
        run(path, range(options.first, options.first + options.toys))
        if options.smallest:  # there is no other version at hand, so the run is compared with itself
            compare(path, path)


if __name__ == "__main__":
    main()
