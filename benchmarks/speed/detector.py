"""What each part of a detector adds to the time of a fit."""

import itertools
import time
import warnings
from functools import partial

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.foldings import crystal_ball, spectra
from benchmarks.shared.tables import print_header


def print_times(n_toys: int) -> None:
    """Print each part's CPU time over that of the plain fit, on a peak whose truth has that part."""
    rng, edges, true_edges = np.random.default_rng(2), np.linspace(70, 110, 101), np.linspace(60, 120, 1001)
    cdf = spectra.reference.gaussian_cdf(1.2)
    matrix = spectra.reference.chances((true_edges[1:] + true_edges[:-1]) / 2, edges, cdf)
    plain, tailed = (spectra.peak(each, 2.4955, 2e4, 5e3, edges, 91.153)[0] for each in (cdf, crystal_ball))
    radiation = {"radiation": f2f.FinalStateRadiation("mu", "GeV")}
    parts = {
        "none": (plain, {}),
        "`FittedResolution()`": (plain, {"resolution": f2f.FittedResolution()}),
        "`FinalStateRadiation`": (spectra.radiated_peak("mu", 2e4)[0], radiation),
        "a `Response` of 100 by 1000": (plain, {"resolution": f2f.Response(matrix, true_edges, edges)}),
        "`FittedResolution(tails=True)`": (tailed, {"resolution": f2f.FittedResolution(tails=True)}),
    }

    def seconds(counts: np.ndarray, options: dict) -> np.ndarray:
        gamma = f2f.Fixed(2.4955) if getattr(options.get("resolution"), "tails", False) else None
        calls = (
            partial(f2f.fit, background=1, gamma=gamma),
            partial(f2f.fit_spectrum, resonances=[(None, gamma)]),
        )
        times = []
        for toy in rng.poisson(counts, (n_toys, counts.size)):
            events = edges[:-1].repeat(toy) + np.diff(edges)[0] * rng.random(toy.sum())
            for call, data in itertools.product(calls, [(toy, edges), events]):
                start = time.process_time()
                call(data, obs=(70, 110), **{"resolution": 1.2, **options})
                times.append(time.process_time() - start)
        return np.median(np.reshape(times, (-1, 4)), axis=0)

    print_header("| part | interference | `fit`, bins | events | `fit_spectrum`, bins | events |")
    for interference in False, True:
        for name, (counts, options) in parts.items():
            found = seconds(counts, options | {"interference": interference})
            if not options:
                unit = found
            cells = (
                [f"{each:.1f}" for each in found / unit]
                if options
                else [f"{1e3 * each:.0f} ms" for each in unit]
            )
            print(f"| {name} | {'yes' if interference else 'no'} | {' | '.join(cells)} |", flush=True)


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--toys", "toys for each row, whose median time counts", full=5, smallest=1)
    options = command_line.read(arguments)
    warnings.simplefilter("ignore", f2f.F2FWarning)
    print_times(options.toys)


if __name__ == "__main__":
    main()
