"""Public measurements to try the method on.

Files are read from the folder in the environment variable ``ZFIT_F2F_DATA`` if that is set. Otherwise each
is fetched once, from a pinned address, into the user's cache folder. Either way its checksum is verified.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pooch

__all__ = ["cms_z_mumu"]

_FOLDER_VARIABLE = "ZFIT_F2F_DATA"
_CMS_EDUCATION = (
    "https://raw.githubusercontent.com/cms-opendata-education/cms-jupyter-materials-english/"
    "fd23734a71b863d944d44f7dbe9c0d0261c5302b/Data/"
)


class _Source(NamedTuple):
    folder_url: str
    sha256: str


_SOURCES = {
    "Zmumu_Run2011A_masses.csv": _Source(
        _CMS_EDUCATION, "d98a77a17049d9e91eedd74c9824a714c7c98188095547cb7f6abf9a1e14c5bc"
    ),
}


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
    return np.array(np.genfromtxt(_locate("Zmumu_Run2011A_masses.csv"), delimiter=",", names=True)["M"])


def _locate(filename: str) -> Path:
    source = _SOURCES[filename]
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
