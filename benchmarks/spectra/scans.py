"""`fit_spectrum` on random scans of 20 to 200 points: as they are, with strays, and with too much scatter."""

from __future__ import annotations

import argparse
import collections
import re
import time
import warnings
from typing import Any

import numpy as np
from random_scans import random_scan
from spectrum_challenge import HEADER, Outcome, row

import zfit_f2f as f2f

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


def main() -> None:
    """Print Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=[*STUDIES, "false-alarm"])
    parser.add_argument("--scans", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=2026)
    given = parser.parse_args()
    warnings.simplefilter("ignore", f2f.F2FWarning)  # the results keep them

    def run(counts: int, number: int = given.scans, **options: Any) -> list[Outcome]:
        return [outcome(np.random.default_rng([given.seed, k]), k % counts, **options) for k in range(number)]

    if given.study == "false-alarm":
        print("| background alone | scans | false_alarm | given a resonance |\n|---|---|---|---|")
        for chance, radiation, size in [(0.01, False, 5), (0.1, False, 1), (0.1, True, 1)]:
            found = [
                each.found > 0 for each in run(1, size * given.scans, false_alarm=chance, radiation=radiation)
            ]
            share = f"{np.mean(found):.4f} +- {np.std(found) / len(found) ** 0.5:.4f}"
            print(f"| {'no ' * (not radiation)}radiation | {len(found)} | {chance} | {share} |", flush=True)
        return
    print(HEADER.replace("spectra", "scans"), "too many found | longest seconds |\n" + "|---" * 11 + "|")
    kinds: collections.Counter[str] = collections.Counter()
    for name, options in STUDIES[given.study].items():
        run(2, 4, **options)  # TensorFlow traces its graphs
        outcomes = run(4, **options)
        too_many, longest = (
            np.mean([each.found > each.count for each in outcomes]),
            max(each.seconds for each in outcomes),
        )
        print(row(name, outcomes), f"{too_many:.1%} | {longest:.2f} |", flush=True)
        kinds.update(re.sub(r"-?\d[\d.e+-]*", "#", w)[:70] for each in outcomes for w in each.warnings)
    print("", *(f"{number} warnings: {kind}" for kind, number in kinds.most_common(12)), sep="\n")


if __name__ == "__main__":
    main()
