"""Public measurements to try the method on.

Files are read from the folder in the environment variable ``ZFIT_F2F_DATA`` if that is set. Otherwise each
is fetched once, from a pinned address, into the user's cache folder. Either way its checksum is verified.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pooch

from ._data.arguments import as_count, as_option
from ._data.points import CrossSections, RatiosToMuons
from ._data.yoda import objects_in, scatter_columns

__all__ = [
    "CrossSections",
    "atlas_dilepton",
    "babar_pipi",
    "babar_rb",
    "babar_three_pions",
    "bes_jpsi",
    "besiii_psi2s_pipi",
    "cmd3_kskl",
    "cms_four_lepton",
    "cms_upsilon_mumu",
    "cms_z_mumu",
    "crystal_ball_r",
    "kloe_omega_pi",
    "snd_phi",
]

_FOLDER_VARIABLE = "ZFIT_F2F_DATA"
_CMS_EDUCATION = (
    "https://raw.githubusercontent.com/cms-opendata-education/cms-jupyter-materials-english/"
    "fd23734a71b863d944d44f7dbe9c0d0261c5302b/Data/"
)
_RIVET = "https://raw.githubusercontent.com/alisw/rivet/8d7792ec86e606c76b7685c2b6d7f3de30dc9ffe/analyses/"


class _Source(NamedTuple):
    folder_url: str
    sha256: str


_SOURCES = {
    "2e2mu_2011.csv": _Source(
        _CMS_EDUCATION, "b218244b0e15fe5209cde85e79b4194a17813e079cf01ea6c6d1fd62ec90348d"
    ),
    "2e2mu_2012.csv": _Source(
        _CMS_EDUCATION, "65c0fb187623c2ab7790fa8c8ebaaaf8bd3bd861a95b0ed706e0e6f628eb99bd"
    ),
    "4e_2011.csv": _Source(
        _CMS_EDUCATION, "53bcf1e51582bf6a49e52167bc5b594b280c623df66258ddc51ec9ea05f6c8c3"
    ),
    "4e_2012.csv": _Source(
        _CMS_EDUCATION, "7f5fee3e126a7800dcdd17ed018f46c786ccfeccc9ec82e04c05487be978914e"
    ),
    "4mu_2011.csv": _Source(
        _CMS_EDUCATION, "b49969df770f15d7bd6c18f0109885931d761d48a323eaa3f903e243ab682770"
    ),
    "4mu_2012.csv": _Source(
        _CMS_EDUCATION, "0e0fb5a9159e30491b18b6b7888871e394386827f966d502a2e3cc40bf09065d"
    ),
    "peakdata3.csv": _Source(
        _CMS_EDUCATION, "230c776ac457783ce2cf5c38807ff05e1e3c8f737e8b2386a765df2adebb7906"
    ),
    "Zmumu_Run2011A_masses.csv": _Source(
        _CMS_EDUCATION, "d98a77a17049d9e91eedd74c9824a714c7c98188095547cb7f6abf9a1e14c5bc"
    ),
    "ATLAS_2019_I1725190.yoda": _Source(
        _RIVET + "pluginATLAS/", "53be3394a8a752c5df786f33a1996264c29140fc93e6dd1e1db8fdf17767fc76"
    ),
    "BABAR_2009_I829441.yoda": _Source(
        _RIVET + "pluginBABAR/", "a15994216704c44b458b985b7b0b207201106b521b95f799a12c3616efdc712e"
    ),
    "BABAR_2009_I797507.yoda": _Source(
        _RIVET + "pluginBABAR/", "9554b6cd830316945bb2517711069944579cf7adaa265f46fd9a0c37dbf06564"
    ),
    "BABAR_2021_I1937349.yoda": _Source(
        _RIVET + "pluginBABAR/", "27b197d319af392e90e88e816874914859e50c036f26c0dae495c583efe47d03"
    ),
    "BESIII_2021_I1933191.yoda": _Source(
        _RIVET + "pluginBES/", "a357beaeb83e22eff980de47fbd63bde3f6677d4acd9edfb4f51d9107877d270"
    ),
    "BES_1995_I39870.yoda": _Source(
        _RIVET + "pluginBES/", "27d858faac9cf11b08ad50ce17e859c45b992bd73f5ec78af7deae50eeed7bfe"
    ),
    "CMD3_2016_I1444990.yoda": _Source(
        _RIVET + "pluginNovosibirsk/", "bc5fb3d8cdf855a0d36cfcec93bad874e05cff85a5ab71a8dd35ba286a35c94f"
    ),
    "CRYSTAL_BALL_1986_I238081.yoda": _Source(
        _RIVET + "pluginSLAC/", "c02abb8a995caa7a74ee7d2639151c673da2c356aa8fed7cbf107c7e17f3806c"
    ),
    "SND_2001_I533574.yoda": _Source(
        _RIVET + "pluginNovosibirsk/", "bf97fe18d89cb6842dc19a325874f8602393cd7491ca63b42c5af9ca0527f74b"
    ),
    "KLOE_2008_I791841.yoda": _Source(
        _RIVET + "pluginFrascati/", "9768df6f273b37d98c587714029f39a8cf87fd7b11ee0222a5828359b892c6a9"
    ),
}
_CHANNELS = {"ee": 1, "mumu": 2, "electrons": 1, "muons": 2}
_SND_CHANNELS = ("K+K-", "KSKL 1", "KSKL 2", "3pi")


def cms_z_mumu() -> np.ndarray:
    """Return the masses, in GeV, of 10,851 muon pairs around the Z boson, recorded by CMS in 2011.

    The data are the CMS Collaboration's, from CERN Open Data, as prepared by the CMS Open Data education
    project (CC-BY-4.0).

    Returns
    -------
    numpy.ndarray
        One mass for each event, between 60 and 120 GeV.

    Raises
    ------
    OSError
        If the file can be neither found nor fetched.
    ValueError
        If its checksum is wrong.
    """
    return _masses("Zmumu_Run2011A_masses.csv")


def cms_upsilon_mumu() -> np.ndarray:
    """Return the masses, in GeV, of 19,519 muon pairs around the Upsilon(1S), recorded by CMS in 2011.

    The data are the CMS Collaboration's, from CERN Open Data, as prepared by the CMS Open Data education
    project (CC-BY-4.0).

    Returns
    -------
    numpy.ndarray
        One mass for each event, between 9.0 and 9.7 GeV.
    """
    return _masses("peakdata3.csv")


def cms_four_lepton() -> np.ndarray:
    """Return the masses, in GeV, of 278 four-lepton events recorded by CMS in 2011 and 2012.

    They are the 4 mu, 4 e and 2 e 2 mu candidates of the Higgs boson analysis. The data are the CMS
    Collaboration's, from CERN Open Data, as prepared by the CMS Open Data education project (CC-BY-4.0).

    Returns
    -------
    numpy.ndarray
        One mass for each event.
    """
    return np.concatenate(
        [_masses(f"{leptons}_{year}.csv") for leptons in ("4mu", "4e", "2e2mu") for year in (2011, 2012)]
    )


def babar_pipi() -> CrossSections:
    """Return BaBar's cross section for e+ e- to pi+ pi-, in nb against GeV, from 0.3 to 3 GeV.

    The data are the BaBar Collaboration's (INSPIRE 829441). Their errors are correlated, but this table
    holds no covariance matrix. The omega is a step on the rho: take ``.between(0.74, 0.82)``.

    Returns
    -------
    CrossSections
    """
    return _cross_sections("BABAR_2009_I829441.yoda", 1)


def kloe_omega_pi(table: int = 1) -> CrossSections:
    """Return KLOE's cross section for e+ e- to omega pi0 around the phi, in nb against MeV.

    The data are the KLOE Collaboration's (doi:10.17182/hepdata.50498).

    Parameters
    ----------
    table : {1, 2}, default 1
        The table of that record.

    Returns
    -------
    CrossSections
    """
    return _cross_sections("KLOE_2008_I791841.yoda", as_count(table, "table", 1, 2))


def babar_rb() -> CrossSections:
    """Return BaBar's R_b, the visible cross section for b quarks over that for muons, against GeV.

    The data are the BaBar Collaboration's (INSPIRE 797507). The Upsilon(5S) and (6S) lie from 10.8 to 11.2.

    Returns
    -------
    CrossSections
    """
    return RatiosToMuons(*_cross_sections("BABAR_2009_I797507.yoda", 1))


def babar_three_pions() -> CrossSections:
    """Return BaBar's cross section for e+ e- to pi+ pi- pi0, in nb against GeV, in bins.

    The data are the BaBar Collaboration's (INSPIRE 1937349). The omega and the phi lie from 0.7 to 1.1.

    Returns
    -------
    CrossSections
    """
    return _cross_sections("BABAR_2021_I1937349.yoda", 1)


def besiii_psi2s_pipi() -> CrossSections:
    """Return BESIII's cross section for e+ e- to psi(2S) pi+ pi-, in pb against GeV, from 4.0 to 4.7.

    The data are the BESIII Collaboration's (INSPIRE 1933191). An error is the mean of those below and above.

    Returns
    -------
    CrossSections
    """
    return _cross_sections("BESIII_2021_I1933191.yoda", 1)


def crystal_ball_r() -> CrossSections:
    """Return Crystal Ball's R, the cross section for hadrons over that for muons, against GeV.

    The data are the Crystal Ball Collaboration's (INSPIRE 238081). The psi(4040), psi(4160) and psi(4415)
    lie from 3.87 to 4.5. The errors include a large systematic part that the points share, but this table
    holds no covariance matrix.

    Returns
    -------
    CrossSections
    """
    return RatiosToMuons(*_cross_sections("CRYSTAL_BALL_1986_I238081.yoda", 1))


def snd_phi(channel: str) -> CrossSections:
    """Return one of SND's cross sections around the phi, from its first scan, in nb against MeV.

    The data are the SND Collaboration's (INSPIRE 533574).

    Parameters
    ----------
    channel : {"K+K-", "KSKL 1", "KSKL 2", "3pi"}
        The final state. The table has two measurements of K_S K_L.

    Returns
    -------
    CrossSections
    """
    as_option(channel, "channel", _SND_CHANNELS)
    return _cross_sections("SND_2001_I533574.yoda", 1, 1 + _SND_CHANNELS.index(channel))


def cmd3_kskl(*, visible: bool = False) -> CrossSections:
    """Return CMD-3's cross section for e+ e- to K_S K_L around the phi, in nb against MeV.

    The data are the CMD-3 Collaboration's (INSPIRE 1444990). The errors of the energies are left out.

    Parameters
    ----------
    visible : bool, default False
        Multiply the Born cross section by the table's radiative factor, which has two decimals. The
        correction for the beams' energy spread stays applied.

    Returns
    -------
    CrossSections
    """
    x, _, _, y, down, up = _yoda_table("CMD3_2016_I1444990.yoda", 1, 6)
    factor = _yoda_table("CMD3_2016_I1444990.yoda", 1, 3)[3] if visible else 1.0
    return CrossSections(x, factor * y, factor * (down + up) / 2, np.zeros(x.size))


def bes_jpsi() -> CrossSections:
    """Return BES's visible cross section for e+ e- to hadrons across the J/psi, in nb against GeV.

    The data are the BES Collaboration's (INSPIRE 39870). The energy spread is ten times the J/psi's width.

    Returns
    -------
    CrossSections
    """
    return _cross_sections("BES_1995_I39870.yoda", 1)


def atlas_dilepton(channel: str) -> tuple[np.ndarray, np.ndarray]:
    """Return an ATLAS dilepton mass spectrum, in 99 logarithmic bins from 225 GeV.

    The data are the ATLAS Collaboration's (doi:10.17182/hepdata.88425).

    Parameters
    ----------
    channel : {"ee", "mumu"}
        Electrons or muons.

    Returns
    -------
    counts, edges : numpy.ndarray
        A histogram, with edges in GeV.
    """
    as_option(channel, "channel", _CHANNELS)
    x, below, above, per_10_gev, *_ = _yoda_table("ATLAS_2019_I1725190.yoda", _CHANNELS[channel])
    return np.rint(per_10_gev * (below + above) / 10), np.append(x - below, x[-1] + above[-1]).round(6)


def _masses(filename: str) -> np.ndarray:
    by_name: Any = ["M"]
    return np.array(np.genfromtxt(_locate(filename), delimiter=",", names=True, usecols=by_name)["M"])


def _cross_sections(filename: str, table: int, column: int = 1) -> CrossSections:
    x, below, above, y, down, up = _yoda_table(filename, table, column)
    return CrossSections(x + (above - below) / 2, y, (down + up) / 2, below + above)


def _yoda_table(filename: str, table: int, column: int = 1, source: _Source | None = None) -> np.ndarray:
    """Return the columns x, x-, x+, y, y-, y+ of one table."""
    text = _locate(filename, source).read_text(encoding="utf-8")
    name = f"/d{table:02d}-x01-y{column:02d}"
    (scatter,) = (candidate for candidate in objects_in(text) if candidate.path.endswith(name))
    return scatter_columns(scatter)


def _locate(filename: str, source: _Source | None = None) -> Path:
    source = source or _SOURCES[filename]
    folder = os.environ.get(_FOLDER_VARIABLE)
    if not folder:
        return _fetch(filename, source)
    path = Path(folder).expanduser() / filename
    if not path.is_file():
        raise FileNotFoundError(
            f"{_FOLDER_VARIABLE} is set, but {path} does not exist. Unset it to download."
        )
    if pooch.file_hash(str(path)) != source.sha256:
        raise ValueError(f"{path} is not the published file: its SHA-256 checksum differs.")
    return path


def _fetch(filename: str, source: _Source) -> Path:
    url = source.folder_url + filename
    try:
        return Path(pooch.retrieve(url, f"sha256:{source.sha256}", filename, pooch.os_cache("zfit_f2f")))
    except OSError as error:
        raise OSError(
            f"Could not fetch {url} ({type(error).__name__}). Download it by other means, and set "
            f"{_FOLDER_VARIABLE} to the folder that holds it."
        ) from error
