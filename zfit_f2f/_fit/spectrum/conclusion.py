"""The whole procedure of `fit_spectrum`, from the request to its readings with their errors and warnings.

1. `searched` finds the best fit: `search.py` counts the poles, `listed.py` serves a caller's list, and
   `point_errors.py` repeats either if the errors of points need a scale.
2. `readings.py` proposes other fits that describe the data about as well.
3. `final_fit.py` measures each reading on the data in full, and `averaging.py` widens its errors.
4. `checks.py` and `unreported.py` say what speaks against it, and `differences.py` how it differs.

All of them work on `candidates.py`, the fits of some poles on some backgrounds. `spectra.py` says which
backgrounds a channel may have, `forecasts.py` predicts them, and `background_choice.py` picks one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ..._math.significance import log_tail, significance_of
from ..._math.window import Window
from ..._model.setup import Source, dof_of
from ..checks.propagators import check_propagators
from ..checks.scatter import points_of
from ..checks.unexplained import FALSE_NEIGHBOUR, neighbour_sentence
from ..checks.verdict import OF_ANY_FIT, judge
from ..checks.wording import as_in_table, position_of
from ..solved import Solved
from ..start import Peak
from .averaging import Weighted
from .checks import check_each_channel, check_reading
from .differences import QuotedResonance, difference_of, sentence_about
from .final_fit import FinalFit, final_fit
from .point_errors import searched
from .readings import SCATTER, Reading, readings_of
from .request import Request
from .spectra import Choice
from .unreported import why_not_reported

MOST_ALTERNATIVES = 3


@dataclass(frozen=True, eq=False)
class Conclusion:
    """One reading of a spectrum, measured and judged.

    Attributes
    ----------
    request
        What it answers, with the points' errors as they were fitted.
    solved
        The fit with its warnings. Its first poles are the resonances, by mass.
    significances, are_firm
        For each resonance, its local significance, and whether every reading has it.
    choices, tried
        The fit's backgrounds, and all that went into its errors.
    criterion
        -2 ln L plus the penalties of the backgrounds and of the poles.
    difference
        How it differs from the first reading. That is empty for the first itself.
    alternatives
        The other readings, by their criterion. Only the first reading has any.
    """

    request: Request
    solved: Solved
    significances: tuple[float, ...]
    are_firm: tuple[bool, ...]
    choices: tuple[Choice, ...]
    tried: list[Weighted]
    criterion: float
    difference: str = ""
    alternatives: tuple[Conclusion, ...] = ()

    @property
    def quoted_resonances(self) -> list[QuotedResonance]:
        """The mass and the width of each resonance, as a sentence quotes them."""
        values = self.solved.minimum.values
        return [
            QuotedResonance(as_in_table(self.solved, mass_index), f"{values[width_index]:.2g}")
            for mass_index, width_index in self.solved.reported
        ]


def conclude(request: Request, most_alternatives: int = MOST_ALTERNATIVES) -> Conclusion:
    """Run the whole procedure, and return the first reading with some others."""
    all_readings = readings_of(searched(request))
    first = next(all_readings)
    readings, fits = [first], [final_fit(first.found, first.resonances)]
    while len(readings) <= most_alternatives:
        reading = next(all_readings, None)
        if reading is None:
            break
        if _is_new(reading, readings):
            fit = final_fit(reading.found, reading.resonances)
            if fit.solved.valid:
                readings.append(reading)
                fits.append(fit)

    conclusion, *others = (
        _judged(reading, fit, readings) for reading, fit in zip(readings, fits, strict=True)
    )
    if not others:
        return conclusion
    first_resonances = conclusion.quoted_resonances
    others = [
        replace(other, difference=difference_of(reading, other.quoted_resonances, first, first_resonances))
        for other, reading in zip(others, readings[1:], strict=True)
    ]
    others.sort(key=lambda other: other.criterion)
    solved = conclusion.solved.warned(sentence_about([other.difference for other in others]))
    return replace(conclusion, solved=solved, alternatives=tuple(others))


def _is_new(reading: Reading, earlier: Sequence[Reading]) -> bool:
    """Tell whether a reading has other resonances than all earlier ones, or far smaller errors."""
    sources = earlier[0].found.request.sources
    is_overstated = any(
        source.data.has_quoted_errors and points_of(source.data).scale < 1 for source in sources
    )
    # Errors that are far above the scatter make even the same resonances another measurement.
    if is_overstated and reading.assumptions == (SCATTER,) and reading.resonances:
        with_smaller_errors = [other for other in earlier if SCATTER in other.assumptions]
        return not any(reading.is_like(other) for other in with_smaller_errors)
    return not any(reading.is_like(other) for other in earlier)


def _judged(reading: Reading, fit: FinalFit, all_readings: Sequence[Reading]) -> Conclusion:
    """Return one reading with its significances and its warnings."""
    found = reading.found
    are_firm = np.all([reading.same_resonances(other).any(axis=1) for other in all_readings], axis=0)
    firm = list(compress(reading.resonances, are_firm))

    solved = judge(fit.solved, [*OF_ANY_FIT, check_propagators])
    solved = solved.warned(*found.warnings, *check_each_channel(reading, fit.found.best, solved))
    hidden = [pole for pole in range(len(found.best.poles)) if pole not in reading.resonances]
    masses = dict(
        zip([*reading.resonances, *hidden], _quoted_masses(solved, found.request.window), strict=True)
    )
    solved = solved.warned(*check_reading(reading, masses, firm))
    hidden_widths = solved.minimum.values[solved.problem.poles[len(reading.resonances) :, 1]]
    for pole, gamma in zip(hidden, hidden_widths, strict=True):
        reason = why_not_reported(found, pole)
        if reason is not None:
            solved = solved.warned(reason.format(m=masses[pole], gamma=gamma))

    # Stray points have entered the final fit, and may have enlarged its errors.
    scales = [
        final.cost.error_scale / in_search.cost.error_scale
        for final, in_search in zip(fit.found.best.spectra, found.best.spectra, strict=True)
    ]
    variance = found.excess_variance * max(scales) ** 2
    significances = []
    for pole in reading.resonances:
        model, seen_in, *_ = found.best.poles[pole]
        n_signed, n_positive = dof_of(compress(found.request.sources, seen_in))
        n_signed += n_signed // 2 * len(model.further_amplitudes)  # each channel that interferes has them
        log_p = log_tail(found.gain(pole) / variance, n_signed, n_positive)
        significances.append(max(float(significance_of(log_p)), 0.0))
    return Conclusion(
        fit.found.request,
        solved,
        tuple(significances),
        tuple(are_firm.tolist()),
        fit.choices,
        fit.tried,
        reading.criterion,
    )


def _quoted_masses(solved: Solved, window: Window) -> list[str]:
    """Return the mass of each pole of a final fit, with the digits of the table that shows it.

    The table of all parameters shows a pole that is not reported too, unless its mass was held.
    """
    masses = []
    for pole, (mass_index, width_index) in enumerate(solved.problem.poles):
        if pole < len(solved.reported) or solved.minimum.free[mass_index]:
            masses.append(as_in_table(solved, mass_index))
        else:
            m, gamma = solved.minimum.values[[mass_index, width_index]]
            masses.append(position_of(m, gamma, window))
    return masses


def check_further_pole(sources: tuple[Source, ...], m: float) -> Iterator[str]:
    """Yield a warning about a pole in measured points beside the one at `m`, if the whole search finds one.

    A score map would not do: a polynomial of a high degree buries a resonance, and a stray passes for one.
    """
    found = searched(Request(sources, FALSE_NEIGHBOUR))
    positions, widths = found.best.positions, found.best.visible_widths
    poles = sorted(range(len(positions)), key=lambda pole: abs(positions[pole, 0] - m))
    if poles and abs(positions[poles[0], 0] - m) < widths[poles[0]]:
        del poles[0]  # it is the resonance that was measured
    if poles:
        strongest = max(poles, key=found.gain)
        mass, width = positions[strongest]
        peak = Peak(mass, width, found.gain(strongest) / found.excess_variance)
        yield neighbour_sentence(peak, found.request.window)
