"""How the parameters of all resonances and channels are gathered into one vector, for a `Problem`.

Each resonance and each part of a channel's model lists its own `Parameter` records, and several may list the
same one: a zfit parameter that a caller has used twice, or a nuisance parameter that channels share. Such a
parameter has an `identity`, and gets only one *place*, which is its index in the vector. Every other record
gets a new place.

A result lists the parameters by name, so the names must differ too. Our own gain a suffix for their resonance
or their channel. A caller's are changed only if they clash.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .constraints import Prior
from .layout import Layout
from .parameters import Constraint, Parameter, unused_name
from .setup import Setup


class PlacedModel(NamedTuple):
    """One channel's model, the order of its parameters, and their places in the problem's vector."""

    setup: Setup
    layout: Layout
    indices: np.ndarray


class Vector:
    """A problem's `parameters`, while they are being gathered."""

    def __init__(self) -> None:
        self.parameters: list[Parameter] = []
        # The keys are ids, since ``==`` on zfit's parameters would compare their values.
        self._place_by_identity: dict[int, int] = {}

    def place(self, parameters: Sequence[Parameter], suffix: str) -> list[int]:
        """Return the places of some parameters. New ones are appended, and our names gain the `suffix`."""
        places = []
        for parameter in parameters:
            next_place = len(self.parameters)
            identity = parameter.identity
            if identity is None:
                place = next_place
            else:
                place = self._place_by_identity.setdefault(id(identity), next_place)
            places.append(place)

            if place == next_place:
                if suffix and not parameter.named_by_caller:
                    parameter = parameter._replace(name=parameter.name + suffix)
                self.parameters.append(parameter)
        return places

    def holds(self, prior: Prior) -> bool:
        """Tell whether an auxiliary measurement constrains any parameters, and all of them have a place."""
        return bool(prior.sources) and all(id(source) in self._place_by_identity for source in prior.sources)

    def constraint_of(self, prior: Prior) -> Constraint:
        """Return an auxiliary measurement as a constraint on places, and start its parameters at its centre.

        In a fit without a resonance, the data may say nothing of such a parameter. It must then add no pull.
        """
        places = [self._place_by_identity[id(source)] for source in prior.sources]
        constraint = prior.on(places)
        for place, centre, source in zip(places, constraint.centre, prior.sources, strict=True):
            if source.floating:
                parameter = self.parameters[place]
                start = min(max(centre, parameter.lower), parameter.upper)
                self.parameters[place] = parameter._replace(start=start)
        return constraint

    def with_unique_names(self, models: Sequence[PlacedModel]) -> list[Parameter]:
        """Return the parameters, with each caller's name that is already taken prefixed by its role.

        The role is the part of the model that uses the parameter. So a background's "m" becomes
        "background m", since "m" is the resonance's mass.
        """
        if not any(parameter.named_by_caller for parameter in self.parameters):
            return self.parameters

        roles = {}
        for setup, layout, indices in models:
            for part in reversed(setup.parts):  # so that the first part to use a parameter wins
                for place in indices[layout[part]].tolist():
                    roles[place] = part

        taken = {parameter.name for parameter in self.parameters if not parameter.named_by_caller}
        renamed = list(self.parameters)
        for place, parameter in enumerate(self.parameters):
            if parameter.named_by_caller:
                prefix = roles.get(place, "parameter") + " "
                name = unused_name(parameter.name, taken, prefix)
                renamed[place] = parameter._replace(name=name)
                taken.add(name)
        return renamed
