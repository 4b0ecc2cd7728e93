"""Real resonances from published scans, beside the experiments' own values in the same convention."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header
from zfit_f2f import datasets

# isort: split
import zfit

PION, CHARGED_KAON, NEUTRAL_KAON, PHI = 139.570, 493.677, 497.611, 1019.46
Convention = tuple[str, Callable[[f2f.Resonance], Any]]


def phi_running(energy: complex) -> complex:
    """Return how the phi's width grows: two P waves of kaons, and a constant rest."""

    def wave(at: complex, kaon: float) -> complex:
        return (at**2 / 4 - kaon**2) ** 1.5 / at**2

    return 0.17 + sum(
        share * wave(energy, kaon) / wave(PHI, kaon)
        for share, kaon in ((0.491, CHARGED_KAON), (0.339, NEUTRAL_KAON))
    )


def gounaris_sakurai_pole(m: float, gamma: float) -> str:
    """Return the pole's position for a rho whose mass and width are those of Gounaris and Sakurai's shape."""

    def k(s: complex) -> complex:
        return np.sqrt(s / 4 - PION**2)

    def h(s: complex) -> complex:
        return 2 / np.pi * k(s) / np.sqrt(s) * np.log((np.sqrt(s) + 2 * k(s)) / (2 * PION))

    def denominator(s: complex) -> complex:
        at, slope = m**2, (h(m**2 + 1) - h(m**2 - 1)) / 2
        shift = gamma * at / k(at) ** 3 * (k(s) ** 2 * (h(s) - h(at)) + (at - s) * k(at) ** 2 * slope)
        return at - s + shift - 1j * m * gamma * (k(s) / k(at)) ** 3 * m / np.sqrt(s)

    place = np.sqrt(optimize.newton(denominator, complex(m**2, -m * gamma), tol=1e-6))
    return f"{place.real:.1f} +- 0.35 | {-2 * place.imag:.1f} +- 0.7"


CONSTANT: Convention = "constant width", lambda each: each
POLE: Convention = "pole", lambda each: each.pole
KAONS: Convention = "kaons' P waves", lambda each: each.breit_wigner(phi_running)


def in_mev(table: datasets.CrossSections, low: float = 0, high: float = 100) -> f2f.Points:
    """Return the part of a table that lies between some GeV."""
    x, y, error, widths = table.between(low, high)
    return f2f.Points(1e3 * x, y, error, widths=1e3 * widths)


def rows(name: str, data: Any, published: list[tuple[str, Convention, str]], **options: Any) -> None:
    """Print a row for each resonance. The warnings are kept for the end."""
    result = f2f.fit_spectrum(data, **options)
    if len(result.resonances) != len(published):
        raise RuntimeError(f"{name} has another count:\n{result}")
    for found, (state, (convention, convert), theirs) in zip(result.resonances, published, strict=True):
        print(f"| {state} | {name} | {convention} | {convert(found).m} | {convert(found).gamma} | {theirs} |")
    NOTES.extend(f"{name}: {each}" for each in result.warnings)


NOTES: list[str] = []


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table, and then the warnings."""
    CommandLine(__doc__).read(arguments)  # the whole study is small
    warnings.simplefilter("ignore", f2f.F2FWarning)
    radiation, cmd3 = f2f.InitialStateRadiation("MeV"), [("phi", KAONS, "1019.457 +- 0.061 | 4.240")]
    print_header("| resonance | data | convention | m | gamma | published m | published gamma |")
    rows("CMD-3 K_S K_L, visible", datasets.cmd3_kskl(visible=True), cmd3, radiation=radiation)
    rows("CMD-3 K_S K_L, Born", datasets.cmd3_kskl(), cmd3)
    snd = [f2f.Channel(datasets.snd_phi(each)) for each in ("K+K-", "KSKL 1", "KSKL 2", "3pi")]
    rows("SND, four channels", snd, [("phi", KAONS, "1019.42 +- 0.05 | 4.21 +- 0.04")])
    average = [("phi", KAONS, "1019.460 (PDG) | 4.249 (PDG)")]
    rows("KLOE omega pi0", datasets.kloe_omega_pi(), average)
    rows("KLOE omega pi0, with radiation", datasets.kloe_omega_pi(), average, radiation=radiation)
    omega = [("omega", CONSTANT, "782.66 (PDG) | 8.68 (PDG)")]
    rows("BaBar three pions", in_mev(datasets.babar_three_pions(), 0.7, 1.1), omega + average)
    pair = [
        ("rho", POLE, gounaris_sakurai_pole(775.02, 149.59)),
        ("omega", CONSTANT, "781.91 +- 0.24 | 8.13 +- 0.45"),
    ]
    rows("BaBar two pions", in_mev(datasets.babar_pipi(), 0.6, 0.95), pair)
    upsilons = [
        ("Upsilon(5S)", CONSTANT, "10876 +- 2 | 43 +- 4"),
        ("Upsilon(6S)", CONSTANT, "10996 +- 2 | 37 +- 3"),
    ]
    rows("BaBar R_b", in_mev(datasets.babar_rb(), 10.8, 11.2), upsilons)
    rows("BaBar R_b, given", in_mev(datasets.babar_rb(), 10.8, 11.2), upsilons, resonances=2, background=0)
    states = [
        (f"Y({name})", CONSTANT, theirs)
        for name, theirs in ((4220, "4234 | 18"), (4390, "4390 | 143"), (4660, "4651 | 155"))
    ]
    rows(
        "BESIII psi(2S) pi pi, given",
        in_mev(datasets.besiii_psi2s_pipi()),
        states,
        resonances=3,
        background=0,
    )
    spread, j_psi = (
        zfit.Parameter("spread", 2, 0.1, 5),
        [("J/psi", CONSTANT, "3096.900 (PDG) | 0.0926 (PDG)")],
    )
    rows("BES hadrons, visible", in_mev(datasets.bes_jpsi()), j_psi, resolution=spread, radiation=radiation)
    print("", *NOTES, sep="\n")


if __name__ == "__main__":
    main()
