"""The memory and the CPU time of each call at a usual size and at ten times that size, under a cap on memory.

Each figure comes from a new process, and is for the named call alone, without the fit or the scan before it.
"""

import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.processes import new_processes, peak_megabytes
from benchmarks.shared.tables import print_header

CAP = 6 * 2**30  # bytes of address space
MASS, WIDTH = 91.0, 2.5


class Size(NamedTuple):
    """The size of one call. `events` are those of each channel's background."""

    channels: int = 1
    bins: int = 100
    masses: int = 200
    toys: int = 0
    events: float = 3e5
    degree: int = 3
    interference: bool = True

    def data(self, signal: float) -> list[f2f.Channel]:
        """Return falling spectra from 60 to 120, with a peak of `signal` events in each."""
        rng = np.random.default_rng(1)
        edges = np.linspace(60, 120, self.bins + 1)
        background = -np.diff(np.exp(-edges / 40))
        peak = np.diff(np.arctan(2 * (edges - MASS) / WIDTH)) / np.pi
        expected = self.events * background / background.sum() + signal * peak
        return [f2f.Channel((rng.poisson(expected), edges)) for _ in range(self.channels)]


def fit(size: Size) -> Callable[[], f2f.ResonanceFit]:
    """Prepare a fit of a clear peak."""
    return partial(f2f.fit, size.data(size.events / 10), size.degree)


def fit_spectrum(size: Size) -> Callable[[], object]:
    """Prepare a search of the same data."""
    return partial(f2f.fit_spectrum, size.data(size.events / 10))


def interval(size: Size) -> Callable[[], object]:
    """Prepare the interval of that fit's width."""
    return partial(fit(size)().interval, "gamma")


def contour(size: Size) -> Callable[[], object]:
    """Prepare the figure of that fit's contours."""
    return partial(f2f.plot.contour, fit(size)())


def scan(size: Size) -> Callable[[], f2f.Scan]:
    """Prepare a scan of the background alone."""
    masses = np.linspace(62, 118, size.masses)
    options = {"interference": size.interference, "progress": False}
    return partial(f2f.scan, size.data(0), size.degree, masses, [WIDTH], **options)


def global_p0(size: Size) -> Callable[[], object]:
    """Prepare the global p0 of a scan that finds a peak of a few standard deviations."""
    n_amplitudes = 2 * size.channels if size.interference else 1
    signal = 2 * np.sqrt(size.events / size.channels) * n_amplitudes**0.125
    masses = np.linspace(62, 118, size.masses)
    result = f2f.scan(
        size.data(signal), size.degree, masses, [WIDTH], interference=size.interference, progress=False
    )
    return partial(result.global_p0, size.toys, seed=1)


def limits(size: Size) -> Callable[[], object]:
    """Prepare the limits of a scan."""
    return partial(scan(size)().limits, n_toys=size.toys or None, seed=1)


class Row(NamedTuple):
    """A call, the field of its size that `grows`, and its usual size."""

    prepare: Callable[[Size], Callable[[], object]]
    grows: str
    size: Size
    remark: str = ""


SHARED = Size(channels=5, interference=False)
ROWS = [
    Row(scan, "channels", Size(channels=5), "200 masses"),
    Row(scan, "channels", SHARED, "200 masses, one amplitude"),
    Row(scan, "channels", Size(channels=5, masses=20, events=300), "20 masses, 300 events each"),
    Row(global_p0, "channels", Size(channels=5, masses=20, toys=125), "20 masses, 125 toys"),
    Row(global_p0, "channels", SHARED._replace(toys=125), "200 masses, 125 toys, one amplitude"),
    Row(limits, "channels", SHARED, "200 masses"),
    Row(
        limits,
        "channels",
        SHARED._replace(masses=2, toys=1000, events=10, degree=0),
        "2 masses, 1000 toys, 10 events each, degree 0",
    ),
    Row(fit, "channels", Size(channels=5)),
    Row(fit_spectrum, "channels", Size(channels=5)),
    Row(interval, "channels", Size(channels=5)),
    Row(contour, "channels", Size(channels=5)),
    Row(scan, "masses", Size(masses=2000)),
    Row(limits, "masses", Size(masses=2000)),
    Row(global_p0, "toys", Size(toys=1000), "200 masses"),
    Row(limits, "toys", Size(masses=1, toys=100_000, events=100), "1 mass, 100 events"),
    Row(fit, "bins", Size(bins=100_000)),
    Row(fit_spectrum, "bins", Size(bins=100_000)),
    Row(scan, "bins", Size(bins=100_000), "200 masses"),
]


def measure(row: Row, size: Size) -> str:
    """Return the memory that a call adds to this process, and its CPU time. The process stays capped."""
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    warnings.simplefilter("ignore", f2f.F2FWarning)
    try:
        call = row.prepare(size)
        Path("/proc/self/clear_refs").write_text("5")  # lowers the recorded peak to the present memory
        megabytes_before = peak_megabytes()
        began = time.process_time()
        call()
    except MemoryError:
        return "over the cap | "
    return f"{peak_megabytes() - megabytes_before:.0f} | {time.process_time() - began:.3g}"


def in_new_process(row: Row, size: Size) -> str:
    """Return what `measure` says in a process of its own."""
    with new_processes(1) as process:
        try:
            return process.submit(measure, row, size).result()
        except BrokenExecutor:  # as when BLAS finds no memory
            return "over the cap | "


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--factor", "how many times the usual size", full=10, smallest=2)
    command_line.add_argument("--rows", type=int, nargs="+", help="the rows to run, counted from 0")
    options = command_line.read(arguments)
    numbers = options.rows or ([1] if options.smallest else range(len(ROWS)))
    print_header("| call | what grows | usual: added MB | seconds | larger: added MB | seconds |")
    for row in (ROWS[number] for number in numbers):
        usual = getattr(row.size, row.grows)
        larger = usual * options.factor
        figures = [in_new_process(row, row.size._replace(**{row.grows: count})) for count in (usual, larger)]
        call = ", ".join(filter(None, [f"`{row.prepare.__name__}`", row.remark]))
        print(f"| {call} | {row.grows}, {usual:,} to {larger:,} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    main()
