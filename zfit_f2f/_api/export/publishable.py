"""What results that go into a paper share."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..records.storage import Stored
from .latex import latex_of
from .sheets import Sheet
from .submission import write_submission


class Publishable(Stored):
    """A result that sets out its numbers as `_sheets`. HEPData gets all, and a paper only some."""

    def _sheets(self, unit: str) -> Sequence[Sheet]:
        raise NotImplementedError

    def to_latex(self, *, unit: str = "") -> str:
        """Return its table as LaTeX, with errors rounded by the PDG's rule.

        It has every row, and below them its notes and warnings. It needs no package, and may go into a
        ``table`` environment. Labels are shown as text, whatever they hold. The alternatives of a spectrum
        follow in a second table.

        Parameters
        ----------
        unit : str, optional
            The unit of masses and widths, such as ``"GeV"``. It is a label, and converts nothing.

        Returns
        -------
        str
        """
        first, *others = self._sheets(_as_unit(unit))
        further_tables = [latex_of(sheet, ()) for sheet in others if sheet.is_for_paper]
        return "\\bigskip\n".join([latex_of(first, self._warning_lines()), *further_tables])

    def to_hepdata(self, folder: str | os.PathLike[str], *, unit: str) -> Path:
        """Write its tables as a submission to HEPData, through ``hepdata_lib``.

        Each table's description holds the warnings. ``to_dict()`` is attached, with all numbers unrounded.
        A scan or its limits at one width are a curve against the mass, with that width as a qualifier.

        Parameters
        ----------
        folder : path
            It is made if need be. No file in it is ever replaced.
        unit : str
            The unit of masses and widths, such as ``"GeV"``. It is a label, and converts nothing.

        Returns
        -------
        pathlib.Path
            The folder.

        Raises
        ------
        FileExistsError
            If the folder holds a submission, or another file of the same name as one of ours.
        ValueError
            If the result has no numbers to make a table of.
        ImportError
            Without ``hepdata_lib``: ``pip install "zfit-f2f[hepdata]"``.

        Warns
        -----
        F2FWarning
            If the folder holds other files, which HEPData would refuse. Also if a covariance exceeds
            HEPData's 10 MB: its table then has the masses and widths alone, and the attached file has all.
        """
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"folder must be a path, not {type(folder).__name__}.")
        path = Path(folder).expanduser()
        write_submission(path, self._sheets(_as_unit(unit)), self._warning_lines(), self.to_dict())
        return path

    def _warning_lines(self) -> list[str]:
        valid = getattr(self, "valid", True)  # a grid has one for each point, which its table shows
        failure = [] if np.ndim(valid) or valid else ["This result is NOT VALID."]
        return [f"Warning: {sentence}" for sentence in (*failure, *getattr(self, "warnings", ()))]


def _as_unit(unit: object) -> str:
    if not isinstance(unit, str):
        raise TypeError(f'unit must be text, such as "GeV", not {type(unit).__name__}.')
    return unit
