"""Tables and warnings have the digits that matter, and their advice fits the data."""

import re
import warnings

import numpy as np
import pytest
from rendered import drawn_texts

import zfit_f2f as f2f
from zfit_f2f._data.labels import AxisLabels, Label

CARRIER = 7.2e9
SWEEP = CARRIER + np.linspace(-4000, 4000, 101)
NUMBER = r"\d[\d.]*(?:e\+\d+)?"


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", f2f.F2FWarning)
        return function(*arguments, **options)


def peak(x, m, gamma):
    return 1 / (1 + (2 * (x - m) / gamma) ** 2)


def sweep(*offsets, error=0.002):
    power = 1 - sum(0.5 * peak(SWEEP, CARRIER + offset, 400) for offset in offsets)
    return f2f.Points(SWEEP, np.random.default_rng(1).normal(power, error), error)


def numbers_in(pattern, text):
    return [float(number) for number in re.search(pattern.replace("#", f"({NUMBER})"), text).groups()]


def test_the_tables_of_a_sweep_resolve_it():
    fit = f2f.fit(sweep(130), 0)
    spectrum = f2f.fit_spectrum(sweep(130), background=0, resonances=1)
    for text in str(fit), fit.to_latex(), str(spectrum), spectrum.to_latex():
        assert numbers_in(r"on \(#, #\)", text) == [SWEEP[0], SWEEP[-1]]
    assert len({variation.label for variation in fit.stability().variations}) == len(
        fit.stability().variations
    )
    toys = str(spectrum.toys(2, seed=1, progress=False))
    assert numbers_in(r"m_0 +# +#", toys) == pytest.approx([CARRIER + 130] * 2, abs=3)

    held = f2f.fit(sweep(130), 0, m=f2f.Fixed(CARRIER + 130.5))
    assert (str(held.m), "$7200000130.5$ (fixed)" in held.to_latex()) == ("7200000130.5 (fixed)", True)


def test_ticks_a_fraction_of_a_hertz_apart_differ():
    figure = f2f.plot.profile(f2f.fit(sweep(130, error=1e-4), 0), "m")
    drawn_texts(figure)
    ticks = [tick for tick in figure.axes[0].get_xticklabels() if tick.get_text()]
    written = [float(tick.get_text().partition("$")[0]) * 1e9 for tick in ticks]
    assert len(ticks) > 1
    assert written == pytest.approx([tick.get_position()[0] for tick in ticks], abs=1e-4)


def test_warnings_locate_what_they_name_in_a_sweep():
    text = " ".join(quietly(f2f.fit, sweep(-2000, 2000), 0, m=(CARRIER, SWEEP[-1])).warnings)
    assert numbers_in("another structure near #,", text) == pytest.approx([CARRIER - 2000], abs=40)

    edges = np.linspace(SWEEP[0], SWEEP[-1], 81)
    counts = np.rint(500 + 2000 * peak(edges[1:] - 50, CARRIER + 2000, 400))
    counts[20:23] = 0
    text = " ".join(quietly(f2f.fit, (counts, edges), 0, m=(CARRIER + 1000, CARRIER + 3000)).warnings)
    assert numbers_in(r"exclude=\(#, #\)", text) == [edges[20], edges[23]]


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        (lambda x: 3000 * peak(x, 91, 3) * (1 + (x - 91) / 10), {"interference": False, "resonances": 1}),
        (lambda x: 3000 * np.exp(-((x - 91) ** 2) / 8), {}),
        (lambda x: 3000 * peak(x, 91, 12), {"background": 0}),
        (lambda x: 3000 * peak(x, 62, 3), {"background": 0, "resonances": [(62, 3), (100, f2f.Fixed(2))]}),
    ],
)
def test_a_warning_quotes_the_mass_that_the_table_shows(shape, options):
    edges = np.linspace(60, 120, 61)
    counts = np.random.default_rng(1).poisson(1000 + shape(edges[1:] - 0.5))
    spectrum = quietly(f2f.fit_spectrum, (counts, edges), **options)
    readings = spectrum, *spectrum.alternatives
    shown = {str(resonance.m).split()[0] for reading in readings for resonance in reading.resonances}
    pattern = rf"(?:peak|resonances?|The structure) (?:near|at) ({NUMBER})"
    quoted = {number.rstrip(".") for number in re.findall(pattern, " ".join(spectrum.warnings))}
    assert quoted
    assert quoted <= shown


ENERGIES = np.linspace(3.08, 3.14, 61)
# A peak with the tail that initial-state radiation gives, by quadrature over the share of s that is lost.
_LOST = np.linspace(0, 1, 4001)[1:] ** (1 / 0.076)
TAILED = np.rint(200 + 2e4 * peak(ENERGIES[:, None] * np.sqrt(1 - _LOST), 3.097, 0.003).mean(axis=1))


@pytest.mark.parametrize(
    ("errors", "widths", "name", "is_scan"),
    [
        (0.01 * TAILED, None, "", True),
        (np.sqrt(TAILED), 0.001, "SQRT(S)", True),
        (0.01 * TAILED, None, "Centre-of-mass energy", True),
        (np.sqrt(10 * TAILED), None, "", True),  # counts over a luminosity
        (np.sqrt(TAILED), None, "", False),
        (0.01 * TAILED, 0.001, "", False),
        (0.01 * TAILED, None, r"$m_{\mu\mu}$", False),
    ],
)
def test_only_an_energy_scan_is_told_of_initial_state_radiation(errors, widths, name, is_scan):
    points = f2f.Points(ENERGIES, TAILED, errors, widths=widths)
    vars(points).update(_axes=AxisLabels(Label(name, "GeV")))
    text = " ".join(
        quietly(f2f.fit_spectrum, points, resonances=1, background=0, interference=False).warnings
    )
    assert ("fit better with initial-state radiation" in text) == is_scan
    assert ("InitialState" in text) == is_scan
    assert is_scan or not re.search("energy spread|cross section needs", text)


def test_what_the_fit_has_already_is_not_advised():
    edges = np.linspace(60, 120, 61)
    x = edges[1:] - 0.5
    counts = np.rint(3000 + 6000 * peak(x, 91, 3) * (1 + (x - 91) / 2))
    radiation = f2f.FinalStateRadiation("mu", "GeV")
    result = quietly(f2f.fit, (counts, edges), 0, interference=False, radiation=radiation)
    (lopsided,) = (sentence for sentence in result.warnings if "is lopsided" in sentence)
    assert "radiation" not in lopsided


def test_a_sweep_is_not_told_of_leptons():
    power = 1 + peak(SWEEP, CARRIER, 400) * (1 + (SWEEP - CARRIER) / 1000)
    text = " ".join(quietly(f2f.fit, f2f.Points(SWEEP, power, 0.01), 0, interference=False).warnings)
    assert "is lopsided" in text
    assert "radiation" not in text


def test_fit_spectrum_is_not_told_to_take_a_remainder():
    edges = np.linspace(50, 200, 151)
    x = edges[1:] - 0.5
    amplitude = 1 + 0.5 * 1250 / (x**2 - 125**2 + 1250j)
    data = np.rint(1e7 * np.exp(-x / 35) * np.abs(amplitude) ** 2), edges
    result = quietly(f2f.fit_spectrum, data, background=1, resonances=1)
    (stiff,) = (sentence for sentence in result.warnings if "too stiff" in sentence)
    assert "Leave background unset" in stiff
    assert "remainder" not in stiff
