# %% [markdown]
# # Quick start
#
# A particle that decays at once is called a *resonance*. We never see it, only what it decays to, and from
# those pieces we work out a mass for each collision. A histogram of many such masses is a *spectrum*. The
# resonance shows in it at its mass $m$, spread over a *width* $\Gamma$: the shorter its life, the wider.
#
# Other processes make the same pieces with no resonance. They are the smooth *background*. Here we make a
# spectrum with three resonances, and see whether one call finds them again.
#
# ## A resonance need not be a peak
#
# In quantum mechanics, two ways to the same result add as waves do. So the spectrum is not background plus
# peak, but the square of a sum:
#
# $$\text{background}(x) \, \left| 1 + \frac{a \, e^{i \varphi} \, m \Gamma}{x^2 - m^2 + i m \Gamma}
# \right|^2$$
#
# The two waves *interfere*. With the phase $\varphi$, one and the same resonance is a peak, a step or a dip.

# %% caption="One resonance at three phases: a peak, a step and a dip"
import warnings

import matplotlib.pyplot as plt
import numpy as np
import zfit_f2f as f2f

warnings.simplefilter("ignore", f2f.F2FWarning)  # each table below shows its own warnings


def wave(x, m, gamma, size, degrees):
    return size * np.exp(1j * np.radians(degrees)) * m * gamma / (x**2 - m**2 + 1j * m * gamma)


x = np.arange(50.005, 210, 0.01)
figure, axes = plt.subplots(layout="constrained")
for degrees, style in (90, "-"), (180, "--"), (270, ":"):
    axes.plot(x, np.abs(1 + wave(x, 125, 6, 0.25, degrees)) ** 2, style, label=f"phase {degrees}°")
axes.set(xlim=(90, 160), xlabel="Mass [GeV]", ylabel="Spectrum / background")
axes.legend()
plt.show()

# %% [markdown]
# ## Made-up data
#
# We put in one of each kind, on a background that rises and then falls. A real detector also measures each
# mass with a small random error, its *resolution*. Ours is 0.8 GeV.

# %%
truth = [(91, 4, 0.22, 90), (125, 6, 0.25, 180), (168, 3, 0.45, 270)]  # mass, width, size, phase
background = (1 - np.exp(-(x - 48) / 15)) / x**2
density = background * np.abs(1 + sum(wave(x, *each) for each in truth)) ** 2

rng = np.random.default_rng(1)
true_masses = np.repeat(x, rng.poisson(300_000 * density / density.sum()))
masses = rng.normal(true_masses, 0.8)

# %% [markdown]
# ## One call
#
# `fit_spectrum` gets the masses, the range to look in, and the resolution. It is not told how many
# resonances there are, where they lie, what their phases are, or what the background is like.

# %%
spectrum = f2f.fit_spectrum(masses, (60, 200), resolution=0.8)
spectrum

# %% [markdown]
# Compare the table with the truth: (91, 4), (125, 6) and (168, 3) GeV. How to read it:
#
# - The number after +- is the *error*. The truth should lie within one error about two times in three.
# - The *significance* says how hard it would be for chance to fake the resonance, in standard deviations.
#   Physicists speak of a discovery from 5 on.
# - The *goodness of fit* is the chance that a right model would fit worse than this. Worry below 0.001.
# - If the fit has doubts, they follow as warnings. Always read them.

# %% caption="A peak, a step and a dip, found from nothing"
f2f.plot.fit(spectrum, xlabel="Mass", unit="GeV")

# %% [markdown]
# The middle panel shows what is left when the background is taken away. The bottom one shows the *pulls*:
# how far each bin lies from the curve, in units of its error. About one in twenty should pass the dotted
# lines, with no pattern.
#
# The numbers are also there for your own code:

# %%
for found, (m, gamma, *_) in zip(spectrum.resonances, truth, strict=True):
    off = (found.m.value - m) / found.m.error, (found.gamma.value - gamma) / found.gamma.error
    print(f"At {m} GeV, the mass is {off[0]:+.1f} errors from the truth, and the width {off[1]:+.1f}.")

# %% [markdown]
# ## Can the errors be trusted?
#
# With real data nobody knows the truth. But we can take the fitted curve as the truth, draw new data from it,
# and repeat everything. Such a pretend experiment is a *toy*. If the errors are right, the truth is within
# one error in 68% of toys. That share is the *coverage*. Fifty toys give only a rough idea; for a paper,
# run a thousand.

# %%
spectrum.toys(50, seed=1, progress=False)

# %% [markdown]
# ## Real collisions
#
# These masses are of pairs of muons, from the CMS Collaboration through CERN Open Data. Given only a window,
# the same call finds the Z boson, at 91.2 GeV, and the Upsilon, at 9.46 GeV.

# %%
f2f.fit_spectrum(f2f.datasets.cms_z_mumu(), (80, 100))

# %%
f2f.fit_spectrum(f2f.datasets.cms_upsilon_mumu(), (9.0, 9.7))

# %% [markdown]
# We gave no resolution, so the widths hold the detector's blur. The Z's own is 2.5 GeV, and the Upsilon's is
# far too small to see.
#
# ## Your own data
#
# Put your array in the place of `masses`. A histogram or a branch of a ROOT tree works too. The one thing you
# must get right is the resolution, since the fit cannot tell a blurred resonance from a wide one.
#
# Next: [one resonance on a background that you know](2_one_resonance.ipynb), or
# [real data](6_real_data.ipynb).
