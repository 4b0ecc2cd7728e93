"""What every kind of data tells the fits about itself.

There are three kinds: `Events` and `Histogram`, which are counts, and `SortedPoints`, which are measured
values with errors. The search, the checks and the figures do not ask which kind they have. They ask the data
for what they need, as listed here, or they ask the data's `Cost`, which is its likelihood.

A few algorithms differ by kind as a whole: the cost, the score map, the scan's entries, toys, expected data,
drawing, and the data in zfit's form. Each is a ``functools.singledispatch`` function with one implementation
for each kind, so a kind that one of them does not know is refused.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

import numpy as np

from .._math.window import Window
from .exclusion import Stretches

if TYPE_CHECKING:
    from .forms import Histogram, Pedestal

# No search starts from a pole narrower than a bin, or than the step between two points. That limit acts like
# a Gaussian resolution whose sigma is this share of the bin or the step.
BLUR_OF_NARROWEST = 0.68


class ChannelData(Protocol):
    """The data of one channel, read and checked."""

    @property
    def window(self) -> Window:
        """The range of x that they cover."""

    @property
    def excluded(self) -> Stretches:
        """The stretches of the window that the caller has left out."""

    @property
    def cut_from_bins(self) -> Stretches:
        """Those of the stretches that a prediction must cut out of its bins."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was found doubtful when they were read."""

    @property
    def total(self) -> float:
        """The sum of weights, or the area under the points. It sets the scale of yields and amplitudes."""

    @property
    def histogram(self) -> Histogram | None:
        """Their finest histogram, or None if they do not count events."""

    @property
    def n_places(self) -> int:
        """How many places in x they tell apart: the finest bins that are fitted, or the points."""

    @property
    def entry_name(self) -> str:
        """What a message calls their entries: "events", "bins" or "points"."""

    @property
    def event_weight(self) -> float:
        """The weight of one effective event, ``sum(w^2) / sum(w)``. It is 1 without weights."""

    @property
    def is_weighted(self) -> bool:
        """Whether they are events with weights."""

    @property
    def has_equal_weights(self) -> bool:
        """Whether all events weigh the same, as they do without weights."""

    @property
    def has_negative_weights(self) -> bool:
        """Whether any event is seen to have a negative weight."""

    @property
    def pedestal(self) -> Pedestal | None:
        """The noise that is left where weights of both signs cancel, if they do."""

    @property
    def may_go_negative(self) -> bool:
        """Whether they can be negative, so that the model need not be held above zero."""

    @property
    def is_cross_section(self) -> bool:
        """Whether their values, and so the amplitudes, are in the caller's unit and not in events."""

    @property
    def has_quoted_errors(self) -> bool:
        """Whether the errors are the caller's, which may be misjudged, and do not follow from counting."""

    @property
    def has_estimated_errors(self) -> bool:
        """Whether they came with no errors, so that a fit must set the size of those from its residuals."""

    @property
    def takes_plain_polynomial(self) -> bool:
        """Whether a degree that the caller gives means a polynomial of either sign, and not its exponential.

        Such a background has no square root, so it gives no envelope.
        """

    @property
    def is_negative(self) -> bool:
        """Whether they are values below zero, so that even a background that we choose is plain."""

    @property
    def marks(self) -> np.ndarray:
        """The places in x between which they resolve nothing, in order."""

    @property
    def finest_step(self) -> float:
        """The smallest structure that is worth a search."""

    def blur(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Return the sigma of a Gaussian that blurs a pole at `x` as they and a resolution `sigma` do."""

    def contents_in(self, window: Window, edges: np.ndarray | None) -> np.ndarray:
        """Return numbers that are equal only for the same data in a window. Counts use `edges`, if given."""

    def within(self, window: Window) -> ChannelData:
        """Return the part in a narrower window."""

    def describe(self) -> str:
        """Return a few words for a table's title."""
