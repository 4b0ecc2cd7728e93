"""What a propagator, cusps, incoherent parts, a smeared factor and an empirical resolution add to a fit.

Each part is compared with a plain fit of toys that lack it, since a fit that must imitate the part is slow.
Times are the medians of CPU time.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.flatte import EDGES, F0, KAON, PION
from benchmarks.shared.tables import print_header

SIGMA = 0.004
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2
PIONS, KAONS = f2f.PhaseSpace(PION, PION), f2f.PhaseSpace(KAON, KAON)


class Case(NamedTuple):
    """The expected counts as a function of the background's phase, and the options of their fit."""

    expected: Callable[[float], np.ndarray]
    options: dict


class Row(NamedTuple):
    """A call, and the case that it fits with the part and without it."""

    name: str
    call: Callable[..., object]
    with_part: Case
    plain: Case


def efficiency(x: np.ndarray) -> np.ndarray:
    """Return a turn-on that is a few sigmas wide."""
    return 0.3 + 0.5 * special.ndtr((x - 0.9) / 0.01)


def one_resonance(
    phase: float, factor: np.ndarray | float = 1.0, added: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return a simple pole on an exponential, times a factor, plus a reflection."""
    pole = 0.01 / (1.06**2 - CENTRES**2 - 0.03j)
    return 1000 * factor * np.abs(np.exp(1j * phase - (CENTRES - 1)) + pole) ** 2 + added


def rows() -> Iterator[Row]:
    """Yield the Flatte fits, and then each other part in `fit_spectrum` and in `fit`."""
    flatte = {"resonances": [f2f.Propagator([PIONS, KAONS])]}
    for sigma, detector in (0.0, ""), (SIGMA, " and a resolution"):
        f0 = partial(F0.expected, 2e5, sigma=sigma)
        call = partial(f2f.fit_spectrum, factor=PIONS, resolution=sigma)
        simple = Case(partial(one_resonance, factor=PIONS(CENTRES) / PIONS(1.0)), {})
        yield Row(f"a Flatte shape{detector}", call, Case(f0, flatte), simple)
        yield Row("the same, against simple poles on its own toys", call, Case(f0, flatte), Case(f0, {}))

    reflection = 1e4 * np.diff(special.ndtr((EDGES - 1.03) / 0.02))
    sigmas = SIGMA * np.random.default_rng(0).lognormal(0, 0.5, 10_000)
    bare, smeared = Case(one_resonance, {}), Case(one_resonance, {"resolution": SIGMA})
    turned_on = partial(one_resonance, factor=efficiency(CENTRES))
    reflected = partial(one_resonance, added=reflection)
    parts = {
        "`cusps`": (Case(one_resonance, {"cusps": KAONS}), bare),
        "`cusps` and a resolution": (Case(one_resonance, {"cusps": KAONS, "resolution": SIGMA}), smeared),
        "`incoherent`": (Case(reflected, {"incoherent": (np.round(100 * reflection), EDGES)}), bare),
        "a smeared `factor`": (Case(turned_on, {"factor": efficiency, "resolution": SIGMA}), smeared),
        "`EmpiricalResolution`": (
            Case(one_resonance, {"resolution": f2f.EmpiricalResolution(sigmas=sigmas)}),
            smeared,
        ),
    }
    for function, call in (
        ("fit_spectrum", f2f.fit_spectrum),
        ("fit", partial(f2f.fit, background=2, envelope=True)),
    ):
        for name, cases in parts.items():
            yield Row(f"{name}, in `{function}`", call, *cases)


def seconds(call: Callable[..., object], case: Case, seed: int) -> float:
    """Return the CPU time of the fit of one toy, whose phase is random."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(case.expected(rng.uniform(0, 2 * np.pi)))
    start = time.process_time()
    call((counts, EDGES), **case.options)
    return time.process_time() - start


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--toys", "toys for each row", full=15, smallest=1)
    options = command_line.read(arguments)
    warnings.simplefilter("ignore", f2f.F2FWarning)  # only the time counts here
    had_tensorflow = "tensorflow" in sys.modules

    print_header("| part | with it, ms | the plain fit, ms | ratio |")
    for row in list(rows())[-5 if options.smallest else 0 :]:
        cases = row.with_part, row.plain
        times = [[seconds(row.call, case, seed) for case in cases] for seed in range(options.toys)]
        with_part, without = 1e3 * np.median(times, axis=0)
        print(f"| {row.name} | {with_part:.0f} | {without:.0f} | {with_part / without:.1f} |", flush=True)
    if not had_tensorflow:
        print(f"\nTensorFlow was {'' if 'tensorflow' in sys.modules else 'not '}imported.")


if __name__ == "__main__":
    main()
