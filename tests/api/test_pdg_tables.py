"""Our tables of states against the PDG's own database."""

import re
import warnings

import pdg
import pytest

import zfit_f2f as f2f
from zfit_f2f._api.results.pdg_tables import ESTIMATED, FURTHER_STATES, WIDTH_LIMITS
from zfit_f2f._api.results.states import distinct_listings

pytestmark = pytest.mark.filterwarnings("ignore::zfit_f2f.F2FWarning")

SIGNS = {"+": 1, "-": -1}


@pytest.fixture(scope="module")
def database():
    api = pdg.connect()
    assert api.edition == "2026"
    with api.engine.connect() as connection:
        yield connection.exec_driver_sql
    api.engine.dispose()


def summary_values(database, node, kind):
    """Return a state's masses (kind "M") or widths ("G") in the PDG's summary, apart from those of poles."""
    return database(
        "SELECT d.*, i.flags FROM pdgid i JOIN pdgdata d ON d.pdgid_id = i.id WHERE i.pdgid LIKE ? "
        "AND i.data_type = ? AND d.in_summary_table AND i.description NOT LIKE '%pole%'",
        (f"{node}%", kind),
    ).all()


def hadrons(database):
    """Yield each of our hadrons that the PDG's database has, with its identifier there."""
    nodes = dict(database("SELECT mcid, pdgid FROM pdgparticle").all())
    ours = {row.name: row.node for row in FURTHER_STATES}
    for listing in distinct_listings():
        node = ours.get(listing.multiplet) or nodes.get(int(listing.particle.pdgid))
        if node and listing.mass.value > 130:
            yield listing, node


@pytest.mark.parametrize("row", FURTHER_STATES, ids=lambda row: row.name + row.charges[:1])
def test_a_further_state_is_as_the_pdg_lists_it(database, row):
    for ours, kind in (row.mass, "M"), (row.width, "G"):
        entries = [entry for entry in summary_values(database, row.node, kind) if not entry.limit_type]
        theirs = [(entry.value, (entry.error_positive + entry.error_negative) / 2) for entry in entries]
        if (row.name, kind) == ("T(cc)(3875)", "M"):  # it has only a pole
            (text,) = database("SELECT display_value_text FROM pdgdata WHERE pdgid = 'M265TMG'").one()
            theirs = [tuple(map(float, text.split("+-")))]
        if ours is None:
            assert not theirs
        else:
            assert any(ours == pytest.approx(pair, abs=0.051 * pair[1]) for pair in theirs), theirs

    query = "SELECT name, quantum_j, quantum_p, quantum_c FROM pdgparticle WHERE pdgid = ? AND cc_type != 'A'"
    name, spin, parity, charge_parity = database(query, (row.node,)).first()
    assert {"?": None, "1/2": 0.5}.get(spin, spin.isdigit() and int(spin)) == row.J
    assert (SIGNS.get(parity), SIGNS.get(charge_parity)) == (row.P, row.C)
    name_without_charge = re.sub(r"(?<=\))[0+-]$", "", name)
    assert f2f.known(name_without_charge, "MeV").name.startswith(row.name)


def test_every_limit_on_a_width_is_known_as_one(database):
    limits = {
        listing.multiplet: entry.value
        for listing, node in hadrons(database)
        for entry in summary_values(database, node, "G")
        if entry.limit_type == "U"
    }
    assert limits == WIDTH_LIMITS
    assert all(f2f.known(name, "MeV").gamma is None for name in limits)


def test_every_range_and_estimate_is_warned_of(database):
    estimated = set()
    for listing, node in hadrons(database):
        entries = [entry for kind in "MG" for entry in summary_values(database, node, kind)]
        defaults = [entry for entry in entries if "D" in entry.flags]
        if any(entry.limit_type == "R" or entry.value_type == "E" for entry in defaults):
            estimated.add(listing.multiplet)
            with warnings.catch_warnings(record=True) as issued:
                warnings.simplefilter("always")
                f2f.known(listing.name, "MeV")
            assert any("only a range or an estimate" in str(warning.message) for warning in issued), (
                listing.name
            )
    assert estimated == ESTIMATED
