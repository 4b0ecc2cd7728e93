"""Breit-Wigner masses and widths from a `Propagator`, beside those that the experiments published, in MeV."""

import warnings

import zfit_f2f as f2f
from benchmarks.published.census import table_named
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header

NEUTRAL_KAONS = f2f.PhaseSpace(497.611, 497.611, 1)
KAON_PION = f2f.PhaseSpace(0.497611, 0.13957, 1)  # in GeV, as Belle's table is
# Phys. Lett. B 760 (2016) 314 and Phys. Lett. B 654 (2007) 65, with all their errors added in quadrature.
CMD3, BELLE = "1019.457 +- 0.061 | 4.240 +- 0.017", "895.5 +- 0.8 | 46.2 +- 1.4"


def print_row(name: str, result: f2f.SpectrumFit, mev_per_unit: float, published: str) -> None:
    """Print the only resonance of a fit."""
    (resonance,) = result.resonances
    m, gamma = (
        f2f.Estimate(value * mev_per_unit, error * mev_per_unit)
        for value, error in (resonance.m, resonance.gamma)
    )
    print(f"| {name} | {m} | {gamma} | {published} | {len(result.warnings)} |", flush=True)


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table."""
    options = CommandLine(__doc__).read(arguments)
    warnings.simplefilter("ignore", f2f.F2FWarning)  # the table counts them
    print_header("| fit | m | gamma | published m | published gamma | warnings |")

    phi = f2f.fit_spectrum(f2f.datasets.cmd3_kskl(), resonances=[f2f.Propagator(NEUTRAL_KAONS)])
    print_row("CMD-3's phi, to neutral kaons", phi, 1.0, CMD3)
    if options.smallest:
        return
    tau_decays = table_named("tau_belle_kspi").points
    for name, window in ("the whole table", None), ("up to 1.2 GeV", (0.64, 1.2)):
        star = f2f.fit_spectrum(tau_decays, window, resonances=[f2f.Propagator(KAON_PION)], factor=KAON_PION)
        print_row(f"Belle's K* in tau decays, {name}", star, 1e3, BELLE)


if __name__ == "__main__":
    main()
