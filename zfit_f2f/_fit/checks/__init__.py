"""The tests behind a fit's warnings.

A *check* is a generator that yields one sentence for each fault that it finds, and changes nothing. Most
checks read a `Solved`, the record of a finished fit. `docs/publishing.md` lists the warnings for users, with
their thresholds, so a change here needs a change there.

- `verdict.py` lists the checks that a fit runs, in the order of their warnings. A new check is added there.
- `common.py`: convergence, limits, significance, the window, and gaps or repeats in the data.
- `line_shapes.py` and `tails.py`: effects of the detector that imitate a width or interference.
- `unexplained.py`: a further resonance, or a bend of the background, left in the residuals.
- `interference_bias.py`: the bias from the part of the interference that the background cannot absorb.
- `scatter.py`: outliers and misjudged errors in measured points.

A check that is annotated with `AnySolved`, `FittedProblem` or `FittedChannel` also serves `fit_loss`, and may
use only what the protocols in `_model/fitted.py` offer. One with `Solved` or `ChannelFit` serves our own
models alone.
"""
