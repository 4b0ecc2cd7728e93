"""`fit_cross_section` on BaBar's omega and on KLOE's phi."""

import warnings

import zfit_f2f as f2f
from benchmarks.shared.command_line import CommandLine
from benchmarks.shared.tables import print_header


def row(data: str, model: str, result: f2f.ResonanceFit) -> None:
    """Print one fit, with its warnings."""
    print(
        f"| {data} | {model} | {result.m} | {result.gamma} | {result.gof:.2g} |", *result.warnings, flush=True
    )


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table."""
    CommandLine(__doc__).read(arguments)  # the whole study is small
    warnings.simplefilter("ignore", f2f.F2FWarning)  # printed with each row
    print_header("| data | model | m | gamma | gof |")
    x, y, error, widths = f2f.datasets.babar_pipi().between(0.74, 0.82)
    for degree, averaged in [(None, True), (3, False), (2, False)]:
        result = f2f.fit_cross_section(1e3 * x, y, error, widths=1e3 * widths * averaged, degree=degree)
        model = f"degree {result.settings['degree']}{' (chosen)' * (degree is None)}"
        row("BaBar omega (MeV)", f"{model}, {'averaged over bins' if averaged else 'at bin centres'}", result)
    for degree in (None, 1):
        result = f2f.fit_cross_section(**f2f.datasets.kloe_omega_pi()._asdict(), degree=degree)
        row("KLOE phi (MeV)", f"degree {result.settings['degree']}{' (chosen)' * (degree is None)}", result)


if __name__ == "__main__":
    main()
