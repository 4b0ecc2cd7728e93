"""What the user's own data call their axes."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

_UNIT_IN_BRACKETS = re.compile(r"(.*\S)\s+\[([^\[\]]*)\]", re.DOTALL)


class Label(NamedTuple):
    """The name of a quantity and its unit. Either may be empty."""

    name: str = ""
    unit: str = ""

    @classmethod
    def of(cls, name: Any, unit: Any = None) -> Label:
        """Return it from a header, which may have the unit in its name, as "mass [GeV]" has."""
        name, unit = (text.strip() if isinstance(text, str) else "" for text in (name, unit))
        both = None if unit else _UNIT_IN_BRACKETS.fullmatch(name)
        return cls(*both.groups()) if both else cls(name, unit)


class AxisLabels(NamedTuple):
    """Those of the observable, and of the values of measured points."""

    x: Label = Label()
    y: Label = Label()
