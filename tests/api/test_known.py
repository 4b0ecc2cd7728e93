import pickle
import subprocess
import sys

import numpy as np
import pytest
from particle import Particle

import reference
import zfit_f2f as f2f

quiet = pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")


def names_for(m, m_error, gamma, gamma_error, unit="GeV"):
    resonance = {"format": "Resonance", "format_version": 1, "n_sym": [], "n_asym": [], "significance": 9}
    resonance |= {"m": {"value": m, "error": m_error}, "gamma": {"value": gamma, "error": gamma_error}}
    return [
        each.name for each in f2f.from_dict(resonance | {"covariance": [[0, 0], [0, 0]]}).candidates(unit)
    ]


@pytest.mark.parametrize(
    ("pdgid", "spellings"),
    [
        (443, r"J/psi jpsi J/ψ $J/\psi$ J/psi(1S)"),
        (100443, "psi(2S) psi2S psi' ψ(3686)"),
        (553, "Upsilon(1S) Upsilon Y(1S) ϒ(1S)"),  # noqa: RUF001
        (23, "Z Z0 z"),
        (333, "phi phi(1020) φ Phi"),
        (113, "rho rho0 rho(770) ρ⁰"),
        (213, "rho+ rho(770)^+"),
        (223, "omega ω"),
        (3334, "Omega Ω"),
        (310, "Ks K_S K0_S"),
        (313, "K*0 Kstar0 K*(892)0"),
        (20443, "chi_c1 chi_{c1}(1P)"),
        (9010221, "f0(980) f_0(980)"),
    ],
)
def test_it_takes_the_spellings_that_physicists_type(pdgid, spellings):
    assert {int(f2f.known(each, "GeV").particle.pdgid) for each in spellings.split()} == {pdgid}


@quiet
def test_every_listed_hadron_is_found_by_its_own_name():
    hadrons = [
        each for each in Particle.all() if each.pdgid.is_hadron and each.mass and abs(each.pdgid) < 1e9
    ]
    assert len(hadrons) > 400
    assert [each.name for each in hadrons if f2f.known(each.name, "MeV").m.value != each.mass] == []


def test_it_is_a_pair_in_the_unit_of_the_data():
    m, gamma = state = f2f.known("J/psi", "GeV")
    assert (m.value, gamma.value) == (pytest.approx(3.0969, abs=1e-4), pytest.approx(92.6e-6, rel=0.03))
    assert f2f.known("J/psi", "keV").gamma.value == pytest.approx(1e6 * gamma.value)
    assert state.listed[1].error == pytest.approx(1.7e-6, rel=0.7)
    assert repr(pickle.loads(pickle.dumps(state))).startswith("<J/psi(1S): m = 3.0969 GeV, gamma = ")


def test_the_z_has_the_pole_of_the_pdg_s_running_width():
    z = f2f.known("Z", "GeV")
    m, gamma = (each.value for each in z.listed)
    s = z.m.value**2 - 1j * z.m.value * z.gamma.value
    assert abs(s - m**2 + 1j * s * gamma / m) < 1e-9
    assert (m, m - z.m.value) == (pytest.approx(91.188, abs=0.003), pytest.approx(0.034, abs=0.001))
    assert "converted" in repr(z)


def test_an_unknown_width_is_left_to_the_fit():
    with pytest.warns(f2f.F2FWarning, match=r"chi\(b1\)\(1P\) has no known width"):
        m, gamma = f2f.known("chi_b1", "MeV")
    assert (m.value, gamma) == (pytest.approx(9892.8, abs=1), None)


@pytest.mark.parametrize(
    ("name", "unit", "error", "message"),
    [
        ("Upsilom(2S)", "GeV", ValueError, r"nearest names are Upsilon\(2S\), "),
        ("f0", "GeV", ValueError, r"nearest names are .*f\(0\)\(980\)"),
        ("K*", "GeV", ValueError, r"could be K\*\(892\)0 or K\*\(892\)\+"),
        ("phi", "gev", ValueError, 'unit must be "eV", "keV", "MeV", "GeV" or "TeV"'),
        (443, "GeV", TypeError, "name must be text"),
    ],
)
def test_bad_arguments_are_named(name, unit, error, message):
    with pytest.raises(error, match=message):
        f2f.known(name, unit)


@quiet
def test_fits_hold_a_known_state():
    phi, edges = f2f.known("phi", "MeV"), np.linspace(990, 1050, 61)
    shape = phi.m.value, phi.gamma.value, 5000, -1000
    data = reference.bin_integrals(lambda x: 1000 + reference.signal(x, *shape), edges), edges
    one = f2f.fit(data, 0, m=phi.m, gamma=phi.gamma)
    (found,) = f2f.fit_spectrum(data, background=0, resonances=[phi]).resonances
    for each in one, found:
        assert (each.m, each.gamma) == ((shape[0], 0), (shape[1], 0))
        assert each.candidates("MeV") == (phi,)
        assert each.candidates("GeV") == ()
    assert (one.n_sym.value, found.n_sym[0].value) == pytest.approx((5000, 5000), rel=0.01)


@pytest.mark.parametrize(
    ("fitted", "names"),
    [
        ((0.757, 0.0004, 0.143, 0.001), ["rho(770)0"]),  # the pole, not the Breit-Wigner
        ((0.7820, 0.0002, 0.008, 0.0004), ["omega(782)"]),
        ((3.093, 0.0001, 0.07, 0.001), ["J/psi(1S)"]),  # all resolution
        ((10.01, 0.002, 0.0, None), ["Upsilon(2S)"]),
        ((124.8, 0.5, 3.0, 1.0), ["H0"]),
        ((91.15, 0.01, 0.1, 0.01), []),  # no resolution makes it narrower
        ((750.0, 5.0, 45.0, 10.0), []),
    ],
)
def test_candidates_weigh_the_width_and_allow_for_a_resolution(fitted, names):
    assert names_for(*fitted) == names


@quiet
@pytest.mark.usefixtures("public_data")
@pytest.mark.parametrize("options", [{}, {"resolution": f2f.FittedResolution(), "interference": False}])
def test_candidates_name_cms_s_peaks_with_or_without_their_resolution(options):
    for masses, window, name in (
        (f2f.datasets.cms_z_mumu(), (60, 120), "Z0"),
        (f2f.datasets.cms_upsilon_mumu(), (9.0, 9.7), "Upsilon(1S)"),
    ):
        result = f2f.fit(np.histogram(masses, 100, window), 1, **options)
        assert result.candidates("GeV")[0].name == name


@quiet
@pytest.mark.usefixtures("public_data")
def test_candidates_tell_babar_s_rho_from_its_omega():
    found = f2f.fit_spectrum(f2f.datasets.babar_pipi(), (0.6, 0.9)).resonances
    assert [[state.name for state in each.candidates("GeV")] for each in found] == [
        ["rho(770)0"],
        ["omega(782)"],
    ]


def test_the_tables_libraries_load_only_when_they_are_used():
    code = "import sys, zfit_f2f; assert not {'particle', 'hepdata_lib'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)
