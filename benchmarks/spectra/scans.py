"""`fit_spectrum` on random energy scans of 20 to 200 points.

blind        0 to 3 clear resonances, with and without initial-state radiation
spoilt       the same with stray points, or with more scatter than the errors allow
beyond       resonances that are much stronger or wider
speed        scans that all have 200 points
false-alarm  background alone
"""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.outcomes import HEADER, Outcome, print_warnings, row
from benchmarks.shared.random_scans import random_scan
from benchmarks.shared.tables import print_header

STUDIES: dict[str, dict[str, dict[str, Any]]] = {
    "blind": {"no radiation": {}, "radiation": {"radiation": True}},
    "spoilt": {
        "a stray of 5 to 20 errors": {"strays": 1},
        "two such strays": {"strays": 2},
        "scatter of 1.5 errors": {"scatter": 1.5},
        "scatter of 3 errors": {"scatter": 3.0},
    },
    "beyond": {
        "100 to 1000 sigma, radiation": {"significances": (100, 1000), "radiation": True},
        "widths of 15% to 30%, 30 to 200 sigma": {"widths": (0.15, 0.3), "significances": (30, 200)},
    },
    "speed": {"200 points": {"size": 200}, "200 points, radiation": {"size": 200, "radiation": True}},
}


def outcome(
    rng: np.random.Generator,
    count: int,
    *,
    radiation: bool = False,
    strays: int = 0,
    scatter: float = 1.0,
    false_alarm: float = 0.01,
    **scans: Any,
) -> Outcome:
    """Draw one scan and fit it, knowing only its energy spread and whether it is radiated."""
    truth = random_scan(rng, count, radiation=radiation, **scans)
    noise = rng.standard_normal(truth.x.size)
    noise[rng.choice(noise.size, strays, replace=False)] += rng.uniform(5, 20, strays) * rng.choice(
        [-1, 1], strays
    )
    points, start = (
        f2f.Points(truth.x, truth.y + truth.error * noise, truth.error / scatter),
        time.process_time(),
    )
    given = f2f.InitialStateRadiation("GeV") if radiation else None
    result = f2f.fit_spectrum(points, resolution=truth.spread, radiation=given, false_alarm=false_alarm)
    return Outcome.of(result, truth.poles, time.process_time() - start)


def outcomes_of(n_scans: int, n_counts: int, seed: int, **options: Any) -> list[Outcome]:
    """Fit scans that hold 0, 1, ... `n_counts` - 1 resonances in turn."""
    return [outcome(np.random.default_rng([seed, k]), k % n_counts, **options) for k in range(n_scans)]


def print_false_alarms(n_scans: int, seed: int) -> None:
    """Print how often background alone is given a resonance."""
    print_header("| background alone | scans | false_alarm | given a resonance |")
    for chance, radiation, size in [(0.01, False, 5), (0.1, False, 1), (0.1, True, 1)]:
        outcomes = outcomes_of(size * n_scans, 1, seed, false_alarm=chance, radiation=radiation)
        found = [each.found > 0 for each in outcomes]
        share = f"{np.mean(found):.4f} +- {np.std(found) / len(found) ** 0.5:.4f}"
        print(f"| {'no ' * (not radiation)}radiation | {len(found)} | {chance} | {share} |", flush=True)


def print_study(study: str, n_scans: int, n_warm_up: int, seed: int) -> None:
    """Print the table of one of the `STUDIES`, and its commonest warnings."""
    print_header(HEADER.replace("spectra", "scans") + " too many found | longest seconds |")
    all_outcomes = []
    for name, options in STUDIES[study].items():
        outcomes_of(n_warm_up, 2, seed, **options)
        outcomes = outcomes_of(n_scans, 4, seed, **options)
        too_many = np.mean([each.found > each.count for each in outcomes])
        longest = max(each.seconds for each in outcomes)
        print(row(name, outcomes), f"{too_many:.1%} | {longest:.2f} |", flush=True)
        all_outcomes += outcomes
    print_warnings(all_outcomes, 12)


def main(arguments: list[str] | None = None) -> None:
    """Print Markdown tables."""
    studies = [*STUDIES, "false-alarm"]
    command_line = CommandLine(__doc__)
    command_line.add_argument("--only", choices=studies)
    command_line.add_size("--scans", "scans for each row", full=1000, smallest=2)
    command_line.add_size("--warm-up", "fits before each row, which are not counted", full=4, smallest=0)
    command_line.add_argument("--seed", type=int, default=2026)
    options = command_line.read(arguments)
    warnings.simplefilter("ignore", f2f.F2FWarning)  # the results keep them
    for study in [options.only] if options.only else studies:
        if study == "false-alarm":
            print_false_alarms(options.scans, options.seed)
        else:
            print_study(study, options.scans, options.warm_up, options.seed)
        print()


if __name__ == "__main__":
    main()
