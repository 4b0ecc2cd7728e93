"""Where each parameter stands in one channel's vector.

With K resonances, the vector holds, in this order:

======================  ==============================================================================
``line_shape``          K masses ``m``, K widths ``gamma``, then any further line-shape parameters
``amplitudes``          K of ``n_sym``, K of ``n_asym``, then any further amplitudes
each of `Setup.parts`   the terms, such as ``background``; then ``resolution``, ``factor``, ``scale``
======================  ==============================================================================

A problem with several channels has one longer vector. `ChannelFit.indices` maps a channel's vector into it.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .resonance import ResonanceModel
from .terms import Part

Columns = slice | np.ndarray


class Group(NamedTuple):
    """Resonances that are computed in one call of `model`.

    `members` are their numbers among the channel's resonances. `line_shape` and `amplitudes` have an entry
    for each parameter of the kind, which holds that parameter's column for each member.
    """

    model: ResonanceModel
    members: list[int]
    line_shape: list[Columns]
    amplitudes: list[Columns]


class Layout:
    """The slices of a channel's vector, as attributes or as ``layout[name]``.

    `linear` marks the parameters that the prediction is linear in, and `size` is the length of the vector.
    """

    def __init__(self, resonances: Sequence[ResonanceModel], parts: Mapping[str, Part]) -> None:
        self.resonances = tuple(resonances)
        self._slices: dict[str, slice] = {}
        self._is_linear: list[bool] = []

        n_resonances = len(resonances)
        self.m = self._append("m", n_resonances, is_linear=False)
        self.gamma = self._append("gamma", n_resonances, is_linear=False)
        n_further = sum(len(resonance.further) for resonance in resonances)
        self.further = self._append("further", n_further, is_linear=False)
        self.line_shape = self._slices["line_shape"] = slice(0, self.further.stop)

        self.n_sym = self._append("n_sym", n_resonances, is_linear=True)
        self.n_asym = self._append("n_asym", n_resonances, is_linear=True)
        n_further = sum(len(resonance.further_amplitudes) for resonance in resonances)
        further_amplitudes = self._append("further_amplitudes", n_further, is_linear=True)
        self.amplitudes = self._slices["amplitudes"] = slice(self.n_sym.start, further_amplitudes.stop)

        for name, part in parts.items():
            self._append(name, len(part.parameters), is_linear=part.is_linear)
        self.remainder = self["remainder"]
        self.background = self["background"]
        self.resolution = self["resolution"]
        self.factor = self["factor"]
        self.scale = self["scale"]
        self.linear = np.array(self._is_linear, bool)
        self.size = self.linear.size

    def _append(self, name: str, size: int, *, is_linear: bool) -> slice:
        """Put a block of parameters at the end of the vector, and return its slice."""
        start = len(self._is_linear)
        self._slices[name] = slice(start, start + size)
        self._is_linear += [is_linear] * size
        return self._slices[name]

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def columns_of(self, number: int) -> tuple[list[int], list[int]]:
        """Return the columns of one resonance's line-shape parameters, and those of its amplitudes."""
        resonance = self.resonances[number]
        before = self.resonances[:number]
        line_shape = [self.m.start + number, self.gamma.start + number]
        if resonance.further:
            start = self.gamma.stop + sum(len(earlier.further) for earlier in before)
            line_shape += range(start, start + len(resonance.further))
        amplitudes = [self.n_sym.start + number, self.n_asym.start + number]
        if resonance.further_amplitudes:
            start = self.n_asym.stop + sum(len(earlier.further_amplitudes) for earlier in before)
            amplitudes += range(start, start + len(resonance.further_amplitudes))
        return line_shape, amplitudes

    @cached_property
    def groups(self) -> list[Group]:
        """The resonances, gathered by `ResonanceModel.group`."""
        members_by_group: dict[Hashable, list[int]] = {}
        for number, resonance in enumerate(self.resonances):
            members_by_group.setdefault(resonance.group, []).append(number)
        groups = []
        for members in members_by_group.values():
            line_shape, amplitudes = zip(*map(self.columns_of, members), strict=True)
            model = self.resonances[members[0]]
            groups.append(Group(model, members, _by_parameter(line_shape), _by_parameter(amplitudes)))
        return groups


def _by_parameter(columns_by_member: Sequence[list[int]]) -> list[Columns]:
    """Return each parameter's columns across the members: a slice if they adjoin, since that is faster."""
    by_parameter: list[Columns] = []
    for columns in zip(*columns_by_member, strict=True):
        do_adjoin = columns[-1] - columns[0] + 1 == len(columns)
        by_parameter.append(slice(columns[0], columns[-1] + 1) if do_adjoin else np.array(columns))
    return by_parameter
