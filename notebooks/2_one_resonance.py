# %% [markdown]
# # One resonance on your background
#
# Often you know the background's form, and there is one resonance to measure. Then use `fit`. This notebook
# also shows what goes wrong if interference is ignored.
#
# One resonance, with a mass of 125 and a width of 10 GeV, sits on an exponential. We draw events for three
# phases. `SmoothBackground` is the exponential of a polynomial, so degree 1 is a plain exponential.

# %%
import warnings

import numpy as np
import zfit_f2f as f2f
import zfit

warnings.simplefilter("ignore", f2f.F2FWarning)  # each table below shows its own warnings
zfit.settings.set_seed(1)

window, sigma = (50, 200), 2.0
exponential = f2f.SmoothBackground(window, 1, coeffs=[-0.375], extended=100_000)
samples = {}
for shape, degrees in {"peak": 90, "step": 180, "dip": 270}.items():
    truth = f2f.ExplicitInterferencePDF(125, 10, np.radians(degrees), 600, exponential, resolution=sigma)
    samples[shape] = truth.sample()

# %% [markdown]
# ## The fit
#
# `fit` takes the events, a background whose range is the window, and the detector's resolution.

# %%
results = {
    shape: f2f.fit(events, f2f.SmoothBackground(window, degree=1), resolution=sigma)
    for shape, events in samples.items()
}
results["step"]

# %% [markdown]
# Two numbers stand in for all that is unknown about the signal. `n_sym` is the size of the part that is
# symmetric about the mass: positive for a peak, negative for a dip. `n_asym` is that of the step.

# %% caption="One resonance as a step, on an exponential"
f2f.plot.fit(results["step"], xlabel="Mass", unit="GeV", title="A step")

# %% [markdown]
# ## What a plain peak makes of them
#
# The textbook shape of a resonance is a symmetric peak, the *Breit-Wigner*. It is our signal with `n_asym`
# held at zero and a positive `n_sym`. We fit one to each sample, with zfit's own minimiser.

# %%
for shape, events in samples.items():
    m, gamma = zfit.Parameter("m", 120, 60, 190), zfit.Parameter("gamma", 10, 0, 100)
    area = zfit.Parameter("area", 2000, 0, 1e5)
    peak = f2f.FourierEffectiveSignal(m, gamma, area, 0, window, resolution=sigma)
    background = f2f.SmoothBackground(window, 1, extended=zfit.Parameter("events", 1e5, stepsize=300))
    loss = f2f.loss.CompressedNLL(f2f.F2FTotalPDF(peak, background), events)
    errors = zfit.minimize.Minuit().minimize(loss).hesse([m, gamma])
    plain = [f2f.Estimate(float(each), errors[each]["error"]) for each in (m, gamma)]
    print(f"{shape:5} Breit-Wigner: m = {plain[0]}, gamma = {plain[1]}")
    print(f"{'':5} F2F:          m = {results[shape].m}, gamma = {results[shape].gamma}")

# %% [markdown]
# It is right for the peak alone. For the step and the dip it is wrong by many times its own error.
#
# ## Before you publish
#
# We chose the window and the background's degree ourselves, and the result should not hang on that.
# `stability` repeats the fit with other choices. Shifts well below the error are harmless. A flat
# background, of degree 0, plainly does not describe the data, so that row does not count.

# %%
results["step"].stability()

# %% [markdown]
# Last, the mass and the width together. A curve like the inner one holds both true values in 68% of
# experiments, and one like the outer in 95%.

# %% caption="Where the mass and the width may lie together"
f2f.plot.contour(results["step"], unit="GeV")
