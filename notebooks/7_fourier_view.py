# %% [markdown]
# # The Fourier view
#
# Why can a resonance be measured with no model? Any spectrum can be written as a sum of cosine waves, as a
# sound is a sum of tones. Wave k has k half periods across the window, and its size is the *coefficient*
# $c_k$. A smooth background needs only the first few.
#
# A resonance needs many, and their sizes swing and die away like a struck bell. The swing's frequency is the
# mass, and its damping is the width. Interference changes only how large the swing is and where it starts.
# That is the idea of Li-Gang Xia's paper (arXiv:1908.04048), and this is its toy. Here are $c_0$ to $c_5$.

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
# ## Fitting the coefficients
#
# The paper's "setup1" takes the background away, and fits the damped swing to what is left.

# %% caption="A resonance's coefficients are a damped oscillation"
setup1 = f2f.fit_coefficients(events, f2f.SmoothBackground(window, 1))
f2f.plot.coefficients(setup1, n_modes=50, unit="GeV", title="No smearing")

# %% [markdown]
# ## Fitting the events
#
# Its "setup2" adds the waves up again, and fits that shape to the events. This is what `fit` does. With ample
# events the two agree. If the background comes from a simulation, as in the paper, the simulation's own
# statistical error enters both. The truth is 125 and 10 GeV.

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
# A detector blurs fine detail, which is the fast waves. In a window of length $L$, a resolution $\sigma$
# multiplies $c_k$ by $\exp(-(k \pi \sigma / L)^2 / 2)$. Fewer swings survive, so the errors grow.

# %% caption="The resolution damps the oscillation further"
smeared = f2f.fit_coefficients(truth(6).sample(), f2f.SmoothBackground(window, 1), resolution=6)
f2f.plot.coefficients(smeared, n_modes=50, unit="GeV", title="A resolution of 6 GeV")

# %% [markdown]
# ## Do the errors hold?
#
# We repeat the experiment a hundred times. A *pull* is the distance from the truth in units of the error, so
# pulls should scatter about 0 with a width of 1. The manual has [the paper's tables](../docs/paper.md).

# %%
study = f2f.toy_study(truth(3), f2f.SmoothBackground(window, 1), 100, seed=1, resolution=3, progress=False)
study

# %% caption="A hundred toys, and their pulls"
f2f.plot.toys(study, unit="GeV")
