# %% [markdown]
# # The Fourier view
#
# A pole's cosine coefficients are a damped oscillation, whatever the phase. The frequency is the mass and
# the damping is the width. This is the paper's toy, with 100,000 background events from zero to infinity.

# %%
import warnings

import numpy as np
import zfit_f2f as f2f
import zfit

warnings.simplefilter("ignore", f2f.F2FWarning)  # each table below shows its own warnings
zfit.settings.set_seed(2)

window = (50, 200)
exponential = f2f.SmoothBackground(window, 1, coeffs=[-0.375], extended=41_092)


def truth(sigma):
    return f2f.ExplicitInterferencePDF(125, 10, np.pi, 500, exponential, resolution=sigma)


events = truth(0).sample()
modes = f2f.fourier_coefficients(events, window, 5)
print(*map(f2f.Estimate, modes.values, modes.errors), sep="\n")

# %% [markdown]
# ## Setup1: a chi-square on the coefficients

# %%
setup1 = f2f.fit_coefficients(events, f2f.SmoothBackground(window, 1))
f2f.plot.coefficients(setup1, n_modes=50, unit="GeV", title="No smearing")

# %% [markdown]
# ## Setup2: a likelihood on the events
#
# With ample events the two setups agree. With a simulated background, as in the paper, its statistical
# error enters both.

# %%
template = f2f.TemplateBackground(exponential.sample(), window)
for name, result in {
    "setup1, exponential": setup1,
    "setup2, exponential": f2f.fit(events, f2f.SmoothBackground(window, 1)),
    "setup1, simulation": f2f.fit_coefficients(events, template),
    "setup2, simulation": f2f.fit(events, template),
}.items():
    print(f"{name:20} m = {result.m}   gamma = {result.gamma}")

# %% [markdown]
# ## What resolution does
#
# It multiplies mode k by `exp(-(k pi sigma / L)^2 / 2)`. Fewer oscillations survive, so the errors grow.

# %%
smeared = f2f.fit_coefficients(truth(6).sample(), f2f.SmoothBackground(window, 1), resolution=6)
f2f.plot.coefficients(smeared, n_modes=50, unit="GeV", title="A resolution of 6 GeV")

# %% [markdown]
# ## Do the errors hold?
#
# A hundred toys give a first look. `benchmarks/paper_tables.py` runs the paper's Tables I and II.

# %%
study = f2f.toy_study(truth(3), f2f.SmoothBackground(window, 1), 100, seed=1, resolution=3, progress=False)
study

# %%
f2f.plot.toys(study, unit="GeV")
