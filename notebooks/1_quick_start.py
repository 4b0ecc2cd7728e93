# %% [markdown]
# # Quick start
#
# A resonance that interferes with its background need not be a peak. Here one resonance, with a mass of 125
# and a width of 10 GeV, sits on an exponential at three phases. One call measures all three, and it is told
# nothing about the signal.

# %%
import warnings

import numpy as np
import zfit_f2f as f2f
import zfit

warnings.simplefilter("ignore", f2f.F2FWarning)  # each table below shows its own warnings
zfit.settings.set_seed(1)

window, sigma = (50, 200), 2.0
exponential = f2f.SmoothBackground(window, 1, coeffs=[-0.375], extended=100_000)
phases = {"peak": 90, "step": 180, "dip": 270}
samples = {
    shape: f2f.ExplicitInterferencePDF(
        125, 10, np.radians(phase), 600, exponential, resolution=sigma
    ).sample()
    for shape, phase in phases.items()
}

# %% [markdown]
# `fit` takes the events, a background whose range is the window, and the detector's resolution.

# %%
results = {
    shape: f2f.fit(events, f2f.SmoothBackground(window, degree=1), resolution=sigma)
    for shape, events in samples.items()
}
results["step"]

# %%
f2f.plot.fit(results["peak"], xlabel="Mass", unit="GeV", title="A peak")

# %%
f2f.plot.fit(results["step"], xlabel="Mass", unit="GeV", title="A step")

# %%
f2f.plot.fit(results["dip"], xlabel="Mass", unit="GeV", title="A dip")

# %% [markdown]
# ## What a plain Breit-Wigner makes of them
#
# A Breit-Wigner is our signal with no antisymmetric part and a positive area. We fit one in stock zfit.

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
# The result depends on the window and on the background's degree. `stability` shows by how much.

# %%
results["step"].stability()

# %%
f2f.plot.contour(results["step"], unit="GeV")
