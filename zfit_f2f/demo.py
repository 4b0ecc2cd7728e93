"""``python -m zfit_f2f.demo``: fit the paper's toy or real events, print the result and save a figure."""

from __future__ import annotations

import argparse
import math
import sys
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import zfit

from . import ExplicitInterferencePDF, F2FWarning, ResonanceFit, SmoothBackground, datasets, fit, plot

__all__ = ["main"]

_Z_MASS, _Z_WIDTH = 91.188, 2.4955  # GeV, Particle Data Group


class _Demo(NamedTuple):
    title: str
    xlabel: str
    result: ResonanceFit
    comment: str


def _toy(seed: int) -> _Demo:
    mass, width, tau, events, ratio, sigma = 125.0, 10.0, 200.0, 2e4, 0.005, 0.0
    low, high = window = (50.0, 200.0)
    in_window = events * (math.exp(-low / tau) - math.exp(-high / tau))
    exponential = SmoothBackground(window, 1, coeffs=[-(high - low) / (2 * tau)], extended=in_window)
    truth = ExplicitInterferencePDF(mass, width, math.pi, ratio * events, exponential, resolution=sigma)
    zfit.settings.set_seed(seed)
    result = fit(truth.sample(), SmoothBackground(window, degree=1), resolution=sigma)
    comment = (
        f"The events were drawn with m = {mass:g} and gamma = {width:g} GeV, at a phase of 180 degrees to an "
        "exponential background, which turns the peak into a step. The fit knew none of that. It found "
        f"m = {result.m} and gamma = {result.gamma} GeV."
    )
    return _Demo("The paper's toy: a resonance as a step", "Mass", result, comment)


def _cms_z() -> _Demo:
    result = fit(datasets.cms_z_mumu(), SmoothBackground((60, 120), degree=1), resolution=1.3)
    comment = (
        f"The fit gives m = {result.m} and gamma = {result.gamma} GeV, with statistical errors only. The "
        f"world averages are {_Z_MASS} and {_Z_WIDTH} GeV. This simple model differs because it takes "
        "the resolution as one Gaussian of 1.3 GeV. Muons radiate photons, which moves events to lower "
        "masses, and the real resolution has tails and varies from event to event. Both make the peak look "
        "wider. The mass also takes the muons' momentum scale on trust, where 0.2% is the whole difference. "
        "Data: CMS Collaboration, CERN Open Data."
    )
    return _Demo("CMS open data: Z to two muons", "Dimuon mass", result, comment)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the demo.

    Parameters
    ----------
    arguments : sequence of str, optional
        The command line; by default the program's own.

    Returns
    -------
    int
        The exit status: 0 if the fit is valid and the figure was saved.
    """
    parser = argparse.ArgumentParser(
        prog="python -m zfit_f2f.demo", description="Fit a resonance, print the result and save a figure."
    )
    parser.add_argument("--data", choices=["toy", "cms-z"], default="toy", help="what to fit (default: toy)")
    parser.add_argument("--output", type=Path, help="the figure's file (default: f2f_<data>.png)")
    parser.add_argument("--seed", type=int, default=1, help="the toy's random seed (default: 1)")
    options = parser.parse_args(arguments)
    output = options.output or Path(f"f2f_{options.data.replace('-', '_')}.png")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", F2FWarning)  # the table shows them
            demo = _toy(options.seed) if options.data == "toy" else _cms_z()
        print(demo.title, demo.result, textwrap.fill(demo.comment, 100), sep="\n\n")
        plot.fit(demo.result, xlabel=demo.xlabel, unit="GeV", title=demo.title).savefig(output)
    except (OSError, ValueError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    print(f"\nFigure saved as {output}")
    return 0 if demo.result.valid else 1


if __name__ == "__main__":
    sys.exit(main())
