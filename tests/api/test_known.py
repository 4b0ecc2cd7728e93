import contextlib
import pickle
import subprocess
import sys

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from particle import Particle
from scipy import special

import reference
import zfit_f2f as f2f
from zfit_f2f._api.results import states

quiet = pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")


def resonance_at(m, m_error, gamma, gamma_error):
    resonance = {"format": "Resonance", "format_version": 1, "n_sym": [], "n_asym": [], "significance": 9}
    resonance |= {"m": {"value": m, "error": m_error}, "gamma": {"value": gamma, "error": gamma_error}}
    return f2f.from_dict(resonance | {"covariance": [[0, 0], [0, 0]]})


def names_for(m, m_error, gamma, gamma_error, unit="GeV"):
    return [state.name for state in resonance_at(m, m_error, gamma, gamma_error).candidates(unit)]


@quiet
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
    assert [each.name for each in hadrons if f2f.known(each.name, "MeV").listed[0].value != each.mass] == []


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


# Limits and estimates.


@pytest.mark.parametrize(("name", "limit"), [("D*0", 2.1), ("Ds0*(2317)", 3.8), ("psi_2(3823)", 2.9)])
def test_a_limit_on_a_width_is_not_held(name, limit):
    with pytest.warns(f2f.F2FWarning, match=f"only an upper limit on its width, of {limit / 1000:g} GeV"):
        state = f2f.known(name, "GeV")
    assert state.gamma is None
    assert np.isnan(state.listed[1].value)
    assert f"gamma < {limit / 1000:g} GeV" in repr(state)


@quiet
def test_a_state_far_narrower_than_its_limit_has_its_true_yield():
    edges = np.linspace(1990, 2030, 201)
    peak = special.voigt_profile((edges[1:] + edges[:-1]) / 2 - 2006.86, 0.5, 0.055 / 2)
    counts = 500 + 30_000 * 0.2 * peak
    state = f2f.known("D*0", "MeV")
    result = f2f.fit((counts, edges), 0, m=state.m, gamma=state.gamma, resolution=0.5, interference=False)
    assert result.n_sym.value == pytest.approx(30_000, rel=0.01)
    assert result.candidates("MeV")[0].name == "D*(2007)0"


@settings(max_examples=20, derandomize=True, deadline=None)
@given(share=st.floats(0, 1))
def test_any_width_below_a_limit_fits_the_state(share):
    for name, m, limit in ("D*(2007)0", 2006.86, 2.1), ("D(s1)(2460)+", 2459.5, 3.5):
        assert name in names_for(m, 0.01, share * limit, 0.01, "MeV")


def test_the_middle_of_a_range_is_held_with_a_warning():
    with pytest.warns(f2f.F2FWarning, match=r"only a range or an estimate .* f\(0\)\(980\)"):
        assert 10 < f2f.known("f0(980)", "MeV").gamma.value < 100


def test_a_stable_particle_has_no_width_and_no_warning():
    assert f2f.known("p", "MeV").gamma == f2f.Fixed(0)


# The states that `particle` lacks.


@quiet
@pytest.mark.parametrize(
    ("name", "spellings"),
    [
        ("chi(c1)(3872)", r"X(3872) chi_c1(3872) $\chi_{c1}(3872)$"),
        ("psi(4230)", "Y(4260) Y(4230) ψ(4230)"),
        ("psi(4360)", "Y(4360) psi4360"),
        ("T(ccbar1)(3900)+", r"Zc(3900) Z_c(3900)+ Z_c(3900)^\pm T_c_cbar_1(3900) T_{c\bar{c}1}(3900)"),
        ("T(ccbar1)(3900)0", "Zc(3900)0 Tcc\N{COMBINING MACRON}1(3900)⁰"),
        ("T(cc)(3875)+", "Tcc(3875) T_{cc}^+ T_c_c(3875)+"),
        ("T(bbbar1)(10610)+", "Zb(10610) T_b_bbar_1(10610)"),
        ("P(ccbar)(4312)+", "Pc(4312) P_c(4312)^+ P_c_cbar(4312)+"),
    ],
)
def test_exotic_states_have_their_old_and_their_new_names(name, spellings):
    assert {f2f.known(spelling, "MeV").name for spelling in spellings.split()} == {name}


@quiet
def test_every_state_is_its_own_candidate_and_is_there_once():
    for listing in states.distinct_listings():
        state = f2f.known(listing.name, "MeV")
        width = 0.0 if state.gamma is None else state.gamma.value
        names = names_for(state.m.value, 0, width, 0, "MeV")
        assert state.name in names
        assert len(set(names)) == len(names)


@quiet
@pytest.mark.usefixtures("public_data")
def test_candidates_name_besiii_s_vector_states():
    lower, upper = f2f.fit_spectrum(f2f.datasets.besiii_psi2s_pipi()).resonances[:2]
    assert [lower.candidates("GeV")[0].name, upper.candidates("GeV")[0].name] == ["psi(4230)", "psi(4360)"]
    particle = upper.candidates("GeV")[0].particle
    assert (particle.charge, particle.J, particle.P, particle.C) == (0, 1, -1, -1)


@contextlib.contextmanager
def particle_that_has(monkeypatch, **fields):
    """Add a state to the table of `particle`."""
    table = [*Particle.all(), attrs.evolve(Particle.from_pdgid(9020443), **fields)]
    monkeypatch.setattr(Particle, "all", lambda: table)
    caches = states._multiplets, states._by_spelling
    try:
        for cache in caches:
            cache.cache_clear()
        yield
    finally:
        for cache in caches:
            cache.cache_clear()


@pytest.mark.parametrize(
    ("theirs", "typed", "mass", "width"),
    [("psi(4360)", "Y(4360)", 4340.0, 120.0), ("T(cc1)(3900)", "Zc(3900)", 3895.0, 30.0)],
)
def test_a_newer_particle_replaces_our_row(monkeypatch, theirs, typed, mass, width):
    with particle_that_has(monkeypatch, pdg_name=theirs, mass=mass, width=width):
        assert f2f.known(typed, "MeV").m.value == mass
        names = names_for(mass, 10, width, 10, "MeV")
        assert sum(typed[-6:] in name for name in names) == 1


def test_a_newer_particle_s_limit_or_width_is_taken_for_what_it_is(monkeypatch):
    with particle_that_has(monkeypatch, pdg_name="psi(2)(3823)", mass=3823.5, width=0.4):
        assert f2f.known("psi(3823)", "MeV").gamma.value == 0.4
    limit = {"width": 7.0, "width_lower": -1, "width_upper": -1}  # as in its own table
    with (
        particle_that_has(monkeypatch, pdg_name="psi(9999)", mass=9999.0, **limit),
        pytest.warns(f2f.F2FWarning, match="upper limit on its width, of 7 MeV"),
    ):
        assert f2f.known("psi(9999)", "MeV").gamma is None


# Running widths.


def pole_of(state):
    return np.sqrt(state.m.value**2 - 1j * state.m.value * state.gamma.value)


@quiet
@pytest.mark.parametrize(
    ("name", "pole", "tolerance"),
    [("rho", 763 - 72.5j, 2 + 1.5j), ("K*0", 890 - 26j, 14 + 6j), ("Delta", 1210 - 50j, 3 + 3j)],
)
def test_converted_states_have_the_pdg_s_poles(name, pole, tolerance):
    """The tolerances are the PDG's. But the Delta's is the barrier's effect, of a shift of 22 MeV."""
    difference = pole_of(f2f.known(name, "MeV")) - pole
    assert abs(difference.real) < tolerance.real
    assert abs(difference.imag) < tolerance.imag


@quiet
@pytest.mark.parametrize(("name", "daughter"), [("psi(3770)", 1867.25), ("Upsilon(4S)", 5279.56)])
def test_a_conversion_above_a_threshold_is_undone_by_breit_wigner(name, daughter):
    def running(energy):
        p = np.sqrt(energy**2 / 4 - daughter**2)
        return p**3 / energy / (1 + (p / 197.327) ** 2)

    state = f2f.known(name, "MeV")
    listed = resonance_at(state.m.value, 0, state.gamma.value, 0).breit_wigner(running)
    assert [listed.m.value, listed.gamma.value] == pytest.approx([value for value, _ in state.listed])


def test_the_omega_runs_as_the_phase_space_of_three_pions():
    def three_pions(energy, pion=138.04):
        """Integrate |p1 x p2|^2 over the Dalitz plot, with a rho in each pair."""
        low, high = 4 * pion**2, (energy - pion) ** 2
        s, t = np.meshgrid(*2 * [np.linspace(low, high, 400)])
        u = energy**2 + 3 * pion**2 - s - t
        weight = np.maximum(s * t * u - pion**2 * (energy**2 - pion**2) ** 2, 0)
        rhos = sum(1 / (775.3**2 - pair - 775.3j * 147.4 * (pair / 775.3**2) ** 2) for pair in (s, t, u))
        return (weight * np.abs(rhos) ** 2).sum() * (high - low) ** 2 / energy**3

    omega = f2f.known("omega", "MeV")
    mass, width = (value for value, _ in omega.listed)
    slope = 0.892 * np.log(three_pions(mass + 2) / three_pions(mass - 2)) / 4 + 0.083 * 3 / mass  # pi0 gamma
    assert mass - omega.m.value == pytest.approx(width**2 / 4 * slope, rel=0.05)


@pytest.mark.usefixtures("public_data")
def test_the_known_phi_fits_cmd3_s():
    assert f2f.fit_spectrum(f2f.datasets.cmd3_kskl(), resonances=[f2f.known("phi", "MeV")]).gof > 0.1


@quiet
@pytest.mark.usefixtures("public_data")
def test_the_known_rho_and_omega_are_babar_s():
    fitted = f2f.fit_spectrum(f2f.datasets.babar_pipi(), (0.6, 0.9)).resonances
    for resonance, name in zip(fitted, ["rho", "omega"], strict=True):
        state = f2f.known(name, "GeV")
        assert abs(resonance.m.value - state.m.value) < 2 * np.hypot(resonance.m.error, state.listed[0].error)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("K*0", "barrier of radius 1 fm"),
        ("psi(3770)", "barrier of radius 1 fm"),
        ("Upsilon(4S)", "barrier of radius 1 fm"),
        ("f2(1270)", "is not converted"),
        ("Sigma(1385)+", "is not converted"),
        ("psi(4415)", "is not converted"),
        ("Tcc", "listed by its pole"),
    ],
)
def test_an_uncertain_convention_is_warned_of(name, said):
    with pytest.warns(f2f.F2FWarning, match=said):
        f2f.known(name, "MeV")


@pytest.mark.parametrize(
    "name", ["J/psi", "eta_c", "Upsilon(10860)", "psi(4230)", "X(3872)", "D*+", "H", "t"]
)
def test_a_narrow_state_or_one_of_constant_width_is_as_listed_with_no_warning(name):
    state = f2f.known(name, "MeV")
    assert [held.value for held in state] == [value for value, _ in state.listed]


def test_the_tables_libraries_load_only_when_they_are_used():
    code = "import sys, zfit_f2f; assert not {'particle', 'hepdata_lib'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)
