"""Electronic widths from scans of R, against the textbook's Breit-Wigner and published values."""

import dataclasses
import json

import numpy as np
import pytest

import zfit_f2f as f2f
from zfit_f2f._api.results.electronic_width import stated_units
from zfit_f2f._data.labels import AxisLabels, Label

ALPHA = 1 / 137.036
NB = 0.3893794e6  # one inverse GeV^2


def scan_of_r(m, gamma, width_ee, x):
    """Return R for a Breit-Wigner on a continuum, and the muons' cross section in nb. The rest is in GeV."""
    muons = 4 * np.pi * ALPHA**2 / (3 * x**2)
    wave = np.sqrt(12 * np.pi * width_ee * gamma) * np.exp(0.8j) / (x**2 - m**2 + 1j * m * gamma)
    return np.abs(np.sqrt(2.2 * muons) + wave) ** 2 / muons, NB * muons


@pytest.fixture(scope="module")
def solution():
    x = np.linspace(3.68, 3.88, 41)
    ratio, _ = scan_of_r(3.773, 0.027, 260e-9, x)
    return f2f.fit_spectrum(f2f.Points(x, ratio, 0.005)).solutions()[0]


def test_r_gives_the_width_that_made_it(solution):
    (width,) = solution.gamma_ee("GeV", "R")
    (area,) = solution.n_signal
    assert width.value == pytest.approx(260, rel=1e-3)
    assert width.error / width.value == pytest.approx(area.error / area.value)
    assert solution.gamma_ee("MeV", "R")[0].value == pytest.approx(width.value / 1000)


def test_a_broad_resonance_has_one_width_in_r_and_in_the_cross_section():
    x = np.linspace(0.5, 1.1, 61)
    ratio, muons = scan_of_r(0.76, 0.145, 700e-9, x)
    for y, unit in (ratio, "R"), (ratio * muons, "nb"):
        first = f2f.fit_spectrum(f2f.Points(x, y, 1e-4 * y), resonances=[(0.76, 0.145)]).solutions()[0]
        # The muons' cross section at the mass, and not at the pole, would add 1.8% for R.
        assert first.gamma_ee("GeV", unit)[0].value == pytest.approx(700, rel=0.006)


@pytest.mark.usefixtures("public_data")
@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
def test_crystal_ball_s_r_gives_the_pdg_s_widths():
    states = [f2f.known(name, "GeV") for name in ("psi(4040)", "psi(4160)", "psi(4415)")]
    spectrum = f2f.fit_spectrum(f2f.datasets.crystal_ball_r(), resonances=states)
    widths = spectrum.solutions(coherent=False)[0].gamma_ee("GeV", "R")
    for width, (listed, error) in zip(widths, [(860, 70), (480, 220), (350, 120)], strict=True):
        assert abs(width.value - listed) < 3 * np.hypot(width.error, error)
        assert width.error < width.value


@pytest.mark.usefixtures("public_data")
@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
def test_cmd3_s_phi_as_a_scan_of_r_gives_the_pdg_s_width():
    x, y, error, _ = f2f.datasets.cmd3_kskl()
    muons = 86.85 / (x / 1000) ** 2  # in nb
    for solution in f2f.fit_spectrum(f2f.Points(x, y / muons, error / muons)).solutions():
        assert solution.gamma_ee("MeV", "R")[0].value == pytest.approx(1270 * 0.339, rel=0.03)


@pytest.mark.parametrize(
    ("x", "y", "units"),
    [
        (Label("SQRT(S)", "GEV"), Label("R"), ("GeV", "R")),
        (Label("E", r"$\mathrm{MeV}$"), Label("$R_{b}$"), ("MeV", "R")),
        (Label("E", "TeV"), Label("SIG", "MUB"), ("TeV", "ub")),
        (Label("E", "GeV"), Label("sigma", "\N{MICRO SIGN}b"), ("GeV", "ub")),
        (Label("E"), Label("RATE"), ("", "")),
        (Label("t", "GeV^2"), Label("R", "fm"), ("", "")),
        (Label("E", "GeV"), Label("dsigma/dm", "pb/GeV"), ("GeV", "")),
    ],
)
def test_the_units_in_a_table_s_header_are_read(x, y, units):
    assert stated_units(AxisLabels(x, y)) == units


@pytest.mark.parametrize(
    ("stated", "given"),
    [(("GeV", "R"), ("GeV", "nb")), (("", "pb"), ("GeV", "R")), (("GeV", ""), ("MeV", "R"))],
)
def test_units_that_contradict_the_table_are_refused_also_after_saving(solution, stated, given):
    labelled = dataclasses.replace(solution, _x_unit=stated[0], _y_unit=stated[1])
    for version in labelled, f2f.from_dict(json.loads(json.dumps(labelled.to_dict()))):
        with pytest.raises(ValueError, match="the table of these points states"):
            version.gamma_ee(*given)


@pytest.mark.usefixtures("public_data")
@pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")
def test_babar_s_r_is_not_taken_for_a_cross_section():
    ratios = f2f.datasets.babar_rb().between(10.8, 11.2)
    starts = [(10.875, 0.055), (11.0, 0.037)]
    first = f2f.fit_spectrum(ratios, resonances=starts).solutions()[0]
    with pytest.raises(ValueError, match='y_unit is "nb", but the table of these points states "R"'):
        first.gamma_ee("GeV", "nb")

    # With the muons' cross section divided out by a factor, the yields are in nb.
    in_nb = f2f.fit_spectrum(ratios, resonances=starts, factor=lambda x: x**2 / 86.85).solutions()[0]
    assert in_nb.gamma_ee("GeV", "nb")[0].value == pytest.approx(
        first.gamma_ee("GeV", "R")[0].value, rel=0.02
    )


def test_a_hepdata_table_of_r_is_not_taken_for_a_cross_section(tmp_path):
    x = np.linspace(3.68, 3.88, 41)
    ratio, _ = scan_of_r(3.773, 0.027, 260e-9, x)
    values = [{"value": value, "errors": [{"symerror": 0.005}]} for value in ratio.tolist()]
    energies = [{"value": energy} for energy in x.tolist()]
    table = {
        "independent_variables": [{"header": {"name": "SQRT(S)", "units": "GEV"}, "values": energies}],
        "dependent_variables": [{"header": {"name": "R"}, "values": values}],
    }
    path = tmp_path / "table.yaml"
    path.write_text(json.dumps(table))
    first = f2f.fit_spectrum(f2f.Points.from_hepdata(path)).solutions()[0]
    assert first.gamma_ee("GeV", "R")[0].value == pytest.approx(260, rel=1e-3)
    for units in ("GeV", "nb"), ("MeV", "R"):
        with pytest.raises(ValueError, match="the table of these points states"):
            first.gamma_ee(*units)


def test_a_solution_of_version_1_opens_with_no_units(solution):
    stored = {key: value for key, value in solution.to_dict().items() if not key.endswith("_unit")}
    restored = f2f.from_dict(stored | {"format_version": 1})
    assert restored.gamma_ee("GeV", "R") == solution.gamma_ee("GeV", "R")
