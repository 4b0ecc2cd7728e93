"""CMS's Z and Upsilon(1S) in pairs of muons, with final-state radiation and a fitted resolution, in GeV."""

import warnings

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header

UPSILON_WIDTH = 54e-6  # far below the resolution, so it is held


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table, with each fit's warnings after its row."""
    CommandLine(__doc__).read(arguments)  # the whole study is small
    warnings.simplefilter("ignore", f2f.F2FWarning)
    detector = {
        "interference": False,
        "resolution": f2f.FittedResolution(),
        "radiation": f2f.FinalStateRadiation("mu", "GeV"),
    }
    peaks = [
        ("Z", f2f.datasets.cms_z_mumu(), (60, 120), None),
        ("Upsilon(1S)", f2f.datasets.cms_upsilon_mumu(), (9.0, 9.7), f2f.Fixed(UPSILON_WIDTH)),
    ]
    print_header("| peak | fit | mass | width | sigma |")
    for name, masses, window, gamma in peaks:
        on_exponential = f2f.fit(masses, 1, obs=window, gamma=gamma, **detector)
        resonances = None if gamma is None else [(None, gamma)]
        spectrum = f2f.fit_spectrum(masses, window, resonances=resonances, scale_error=0.001, **detector)
        (peak,) = spectrum.resonances
        for label, result, resonance in (
            ("`fit` on an exponential", on_exponential, on_exponential),
            ("`fit_spectrum`, scale error 0.1%", spectrum, peak),
        ):
            width = resonance.gamma if gamma is None else "fixed"
            sigma = result.parameters["sigma"]
            print(f"| {name} | {label} | {resonance.m} | {width} | {sigma} |", *result.warnings, flush=True)


if __name__ == "__main__":
    main()
