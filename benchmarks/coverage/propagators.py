"""The bias and the coverage of the pole of a Flatte shape, which is fitted from no start values."""

import itertools
import warnings

import numpy as np

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.flatte import A0, F0, State
from benchmarks.shared.tables import print_header

EVENTS = 2e5
SIGMA = 0.004
TURN = 1.0  # of the background's phase, in radians for each GeV
FITS = {
    "`Propagator`": {},
    "the same with no interference": {"interference": False},
    "one simple pole": {"resonances": 1},
}


def print_biases(n_phases: int, is_smallest: bool) -> None:
    """Print the largest pull on expected counts, over evenly spaced phases."""
    print_header("| state | background's phase | fit | largest pull of m | of gamma |")
    phases = np.arange(n_phases) * 2 * np.pi / n_phases
    for state, turn in itertools.product((F0, A0), (0.0, TURN)):
        for name, options in list(FITS.items())[: 1 if turn or is_smallest else None]:
            fits = [state.fit(state.expected(EVENTS, phase, turn=turn), **options) for phase in phases]
            m, gamma = np.abs(list(map(state.pulls, fits))).max(axis=0)
            kind = "turns" if turn else "constant"
            print(f"| {state.name} | {kind} | {name} | {m:.2f} | {gamma:.2f} |", flush=True)


def print_coverage(state: State, is_varied: bool, n_toys: int, rng: np.random.Generator) -> None:
    """Print one row. Each toy has a random phase, and if it `is_varied` a random background too."""
    pulls, are_valid, are_warned, have_other_sheet = [], [], [], []
    for _ in range(n_toys):
        options = {}
        if is_varied:
            size, slope, turn = rng.uniform([1, -3, -TURN], [6, 3, TURN])
            options = {"size": size, "slope": slope, "turn": turn, "sigma": SIGMA}
        counts = rng.poisson(state.expected(EVENTS, rng.uniform(0, 2 * np.pi), **options))
        result = state.fit(counts, resolution=options.get("sigma"))
        pulls.append(np.abs(state.pulls(result)))
        are_valid.append(result.valid)
        are_warned.append(bool(result.warnings))
        have_other_sheet.append(result.resonances[0].sheet != "-+")

    m_covers, gamma_covers = np.mean(np.less(pulls, 1), axis=0)  # a fit with no errors covers nothing
    is_far_off = ~np.less(pulls, 3).all(axis=1)
    shares = m_covers, gamma_covers, np.mean(have_other_sheet), np.mean(are_warned)
    print(
        f"| {state.name} | {'varied' if is_varied else 'plain'} | {n_toys} | {n_toys - sum(are_valid)} | "
        + " | ".join(f"{share:.0%}" for share in shares)
        + f" | {is_far_off.sum()} | {(is_far_off & ~np.array(are_warned)).sum()} |",
        flush=True,
    )


def main(arguments: list[str] | None = None) -> None:
    """Print two Markdown tables. Every toy counts, whether its fit is valid or not."""
    command_line = CommandLine(__doc__)
    command_line.add_size("--phases", "phases for the expected counts", full=6, smallest=1)
    command_line.add_size("--toys", "toys for each row", full=100, smallest=1)
    command_line.add_argument("--state", choices=["f0", "a0"], help="study the toys of this one alone")
    options = command_line.read(arguments)
    warnings.simplefilter("ignore", f2f.F2FWarning)  # they are counted below

    if options.phases:
        print_biases(options.phases, options.smallest)
    if not options.toys:
        return
    print_header(
        "| state | background | toys | not valid | m covers | gamma covers | on another sheet | warned "
        "| 3 errors off | of those, unwarned |"
    )
    rows = list(itertools.product((F0, A0), (False, True)))[: 1 if options.smallest else None]
    for seed, (state, is_varied) in enumerate(rows):
        if state.name.startswith(options.state or ""):
            print_coverage(state, is_varied, options.toys, np.random.default_rng(seed))


if __name__ == "__main__":
    main()
