"""Local and global p0 against whole scans of background; then the paper's search, and ATLAS's electrons."""

import dataclasses
import warnings

import numpy as np
from scipy import stats

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header
from benchmarks.shared.toy_model import Toy

WINDOW = (100, 2000)
TWO_PERCENT = f2f.RelativeResolution(0.02)


def uniformity(n_toys: int, p0_toys: int, rng: np.random.Generator) -> None:
    """Scan toys of background alone by brute force, and compare `global_p0` with their largest q."""
    toy, masses = Toy(ratio=0, sigma=3), np.linspace(62, 188, 10)
    (expected, edges), peak = toy.expected(75), {"interference": False}
    x = (edges[1:] + edges[:-1]) / 2

    def few_events() -> np.ndarray:
        return stats.truncexpon(150 / toy.tau, 50, toy.tau).rvs(rng.poisson(60), random_state=rng)

    def channels() -> list[f2f.Channel]:
        return [
            f2f.Channel((rng.poisson(expected), edges), factor=0.7),
            f2f.Channel((rng.poisson(expected / 4), edges), factor=0.4, resolution=6),
        ]

    print_header("| data | scans | local p0 below 0.05 | largest q | brute force | `global_p0` |")
    for name, draw, share, own in (
        (f"{expected.sum():,.0f} events in bins", lambda: (rng.poisson(expected), edges), 1, {}),
        ("60 events, with the envelope", few_events, 0.25, {"envelope": True, "obs": toy.window}),
        ("two channels, one-sided", channels, 1, peak),
        ("two channels, with interference", channels, 1, {}),
        ("points, one-sided", lambda: f2f.Points(x, rng.normal(50 - x / 10, 2), 2), 1, peak),
    ):
        options = {"resolution": toy.sigma, "envelope": False, "progress": False} | own
        size, q, p0 = round(share * n_toys), [], []
        for _ in range(size):  # each scan holds its data and its model, so only its numbers are kept
            one = f2f.scan(draw(), 1, masses, [5], **options)
            q.append(one.q.max())
            p0.append(one.p0)
        for fraction in (0.1, 0.02):
            largest = np.nanquantile(q, 1 - fraction)
            found = dataclasses.replace(one, q=np.full(one.q.shape, largest)).global_p0(p0_toys, seed=rng)
            counted = f2f.Estimate(fraction, (fraction * (1 - fraction) / size) ** 0.5)
            print(
                f"| {name} | {size} | {np.mean(np.array(p0) < 0.05):.1%} | {largest:.1f} | {counted} "
                f"| {f2f.Estimate(*found)} |" + f" {np.isnan(q).sum()} failed" * int(np.isnan(q).any()),
                flush=True,
            )


def dilepton_toy(degrees: float | None, rng: np.random.Generator) -> np.ndarray:
    """Return two million events that fall as x^-4.5, with 60 from a resonance, each smeared by 2%."""
    wide = (80, 2400)
    falling = f2f.SmoothBackground(
        wide, 1, log=True, coeffs=[-2.25 * np.log(wide[1] / wide[0])], extended=2e6 * 0.8**-3.5
    )
    truth = (
        falling
        if degrees is None
        else f2f.ExplicitInterferencePDF(1000, 50, np.radians(degrees), 60, falling)
    )
    edges = np.geomspace(*wide, 20001)
    counts = rng.poisson(np.asarray(truth.ext_pdf((edges[1:] + edges[:-1]) / 2)) * np.diff(edges))
    true = edges[:-1].repeat(counts) + rng.random(counts.sum()) * np.diff(edges).repeat(counts)
    return true * rng.normal(1, 0.02, true.size)


def row(name: str, found: f2f.Scan, p0_toys: int) -> None:
    """Print the best point of a scan."""
    m, gamma = found.best
    print(
        f"| {name} | {m:.0f} | {gamma:.0f} | {np.nanmax(found.q):.1f} | {np.nanmax(found.significance):.1f} "
        f"| {found.global_p0(p0_toys, seed=1)} | {(~found.valid).sum()} |",
        flush=True,
    )


def main(arguments: list[str] | None = None) -> None:
    """Print Markdown tables."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--toys", "scans of background alone for each kind of data", full=1000, smallest=4)
    command_line.add_size("--p0-toys", "toys for each call of `global_p0`", full=1000, smallest=20)
    options = command_line.read(arguments)
    rng = np.random.default_rng(1)
    warnings.simplefilter("ignore", f2f.F2FWarning)  # failures and bounds are printed
    uniformity(options.toys, options.p0_toys, rng)
    print()
    print_header("| data | m | gamma | q | local sigma | global p0 | failed points |")
    for degrees in (0,) if options.smallest else (0, 90, 180, 270, None):
        background, grid = (
            f2f.SmoothBackground(WINDOW, 1, log=True),
            (np.arange(200, 2000, 100), np.linspace(5, 100, 10)),
        )
        found = f2f.scan(
            dilepton_toy(degrees, rng), background, *grid, resolution=TWO_PERCENT, progress=False
        )
        row("toy, no resonance" if degrees is None else f"toy, phase {degrees}", found, options.p0_toys)
    counts, edges = f2f.datasets.atlas_dilepton("ee")
    background, grid = (
        f2f.SmoothBackground((edges[9], edges[79]), 4, log=True),
        (np.geomspace(350, 2700, 60), [4, 23, 76]),
    )
    row(
        "ATLAS dielectrons",
        f2f.scan(
            (counts, edges), background, *grid, resolution=f2f.RelativeResolution(0.012), progress=False
        ),
        options.p0_toys,
    )


if __name__ == "__main__":
    main()
