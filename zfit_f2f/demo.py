"""``python -m zfit_f2f.demo``: find the resonances of a toy spectrum, or fit the paper's toy or real data."""

from __future__ import annotations

import argparse
import math
import os
import sys
import textwrap
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import (
    F2FWarning,
    FinalStateRadiation,
    FittedResolution,
    ResonanceFit,
    SpectrumFit,
    datasets,
    fit,
    fit_spectrum,
    plot,
)

__all__ = ["main"]

_Z_MASS, _Z_WIDTH = 91.188, 2.4955  # GeV, Particle Data Group


class _Demo(NamedTuple):
    title: str
    xlabel: str
    result: ResonanceFit | SpectrumFit
    comment: str
    ylabel: str | None = None


def _spectrum(seed: int) -> _Demo:
    rng = np.random.default_rng(seed)
    x = np.arange(50.005, 210, 0.01)
    sigma = 0.8
    # Each has a mass, a width, a height against the background's amplitude, and a phase.
    resonances = [
        (91.0, 4.0, 0.22, math.pi / 2),
        (125.0, 6.0, 0.25, math.pi),
        (168.0, 3.0, 0.45, -math.pi / 2),
    ]
    waves = sum(
        size * np.exp(1j * phase) * m * g / (x**2 - m**2 + 1j * m * g) for m, g, size, phase in resonances
    )
    density = np.abs(1 + waves) ** 2 * (1 - np.exp(-(x - 48) / 15)) / x**2
    masses = np.repeat(x, rng.poisson(3e5 * density / density.sum()))
    result = fit_spectrum(rng.normal(masses, sigma), (60, 200), resolution=sigma)
    truths = ", ".join(f"({m:g}, {gamma:g})" for m, gamma, *_ in resonances)
    comment = (
        f"The events were drawn with the masses and widths {truths} GeV, which interfere with a background "
        "that turns on and then falls. The fit was told only the window and the resolution."
    )
    return _Demo("A peak, a step and a dip, found from nothing", "Mass", result, comment)


def _toy(seed: int) -> _Demo:
    # Only this demo needs zfit's sampling, and so waits for TensorFlow.
    import zfit

    from .pdf import ExplicitInterferencePDF, SmoothBackground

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


def _babar_pipi() -> _Demo:
    result = fit_spectrum(datasets.babar_pipi(), (0.6, 0.95))
    comment = (
        "The fit was told only the window. It finds the broad rho, and the omega, which interference turns "
        "into a step. BaBar's full model gives the omega a mass of 0.78191 +- 0.00024 and a width of "
        "0.00813 +- 0.00045 GeV. The table's errors are correlated but come with no matrix, which is why the "
        "chi-square is low. Data: BaBar Collaboration, INSPIRE 829441."
    )
    return _Demo("BaBar: e+ e- to two pions", "Energy", result, comment, "Cross section [nb]")


def _cms_z() -> _Demo:
    result = fit(
        datasets.cms_z_mumu(),
        background=1,
        obs=(60, 120),
        interference=False,
        resolution=FittedResolution(),
        radiation=FinalStateRadiation("mu", "GeV"),
        scale_error=0.001,
    )
    comment = (
        f"The fit gives m = {result.m} and gamma = {result.gamma} GeV. The world averages are {_Z_MASS} and "
        f"{_Z_WIDTH} GeV, in a convention whose mass is 0.034 GeV higher. Muons radiate photons, which moves "
        "events to lower masses: the fit allows for that, and finds the resolution by itself. Most of the "
        "mass's error is from the muons' momentum scale, for which we assume 0.1%. "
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
        The exit status: 0 if each fit is valid and its figure was saved.
    """
    parser = argparse.ArgumentParser(
        prog="python -m zfit_f2f.demo",
        description="Fit resonances, print the results and save their figures.",
    )
    demos: dict[str, Callable[[int], _Demo]] = {
        "spectrum": _spectrum,
        "toy": _toy,
        "babar-pipi": lambda _: _babar_pipi(),
        "cms-z": lambda _: _cms_z(),
    }
    parser.add_argument("--data", choices=list(demos), help="what to fit (default: spectrum, then toy)")
    parser.add_argument("--output", type=Path, help="the last figure's file (default: f2f_<data>.png)")
    parser.add_argument("--seed", type=int, default=1, help="the toys' random seed (default: 1)")
    options = parser.parse_args(arguments)
    names = [options.data] if options.data else ["spectrum", "toy"]
    valid = True
    for name in names:
        output = Path(f"f2f_{name.replace('-', '_')}.png")
        is_last = name == names[-1]
        if options.output:
            output = options.output if is_last else options.output.with_name(output.name)
        # A caller who names a file has not agreed to lose the one beside it.
        is_in_the_way = bool(options.output) and not is_last and os.path.lexists(output)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", F2FWarning)  # the table shows them
                demo = demos[name](options.seed)
            print(demo.title, demo.result, textwrap.fill(demo.comment, 100), sep="\n\n")
            figure = plot.fit(
                demo.result, xlabel=demo.xlabel, ylabel=demo.ylabel, unit="GeV", title=demo.title
            )
            if not is_in_the_way:
                figure.savefig(output, format=output.suffix[1:] or "png")
        except (OSError, ValueError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        outcome = f"Figure not saved, since {output} exists" if is_in_the_way else f"Figure saved as {output}"
        print(f"\n{outcome}", end="\n" if is_last else "\n\n\n")
        valid &= demo.result.valid
    return 0 if valid else 1


if __name__ == "__main__":
    sys.exit(main())
