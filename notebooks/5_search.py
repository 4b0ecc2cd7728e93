# %% [markdown]
# # A search
#
# To search for a new particle is to ask three questions. Where do the data differ most from the background?
# Could chance have done that? And if there is nothing, how much could have been there unseen? `scan` answers
# the first, `global_p0` the second and `limits` the third.
#
# ## The paper's dilepton toy
#
# A resonance at 1000 GeV, 50 GeV wide, interferes with a steeply falling background. Each event is smeared
# by 2% of its mass. `scan` tries every mass and width of a grid. The *local p0* is the chance that background
# alone would look as much like a resonance at that one point, and the *significance* says the same in sigmas.

# %%
import warnings

import numpy as np
import zfit_f2f as f2f
import zfit

warnings.simplefilter("ignore", f2f.F2FWarning)  # each table below shows its own warnings
zfit.settings.set_seed(1)
rng = np.random.default_rng(1)

wide = (80, 2400)
power_law = f2f.SmoothBackground(wide, 1, log=True, coeffs=[-4.5 * np.log(30) / 2], extended=2e6)
true_masses = np.ravel(f2f.ExplicitInterferencePDF(1000, 50, np.pi, 30, power_law).sample().value())
events = true_masses * rng.normal(1, 0.02, true_masses.size)

grid = np.arange(200, 2000, 100), np.linspace(5, 100, 10)
background = f2f.SmoothBackground((100, 2000), 1, log=True)
found = f2f.scan(events, background, *grid, resolution=f2f.RelativeResolution(0.02), progress=False)
found

# %% caption="A search that finds a resonance"
f2f.plot.scan(found, unit="GeV", title="Toy")

# %% [markdown]
# We tried 180 points, and whoever throws many dice will see some sixes. The *global p0* is the chance of so
# large a deviation anywhere on the grid. It comes from toys, which are pretend experiments with background
# alone. Plain toys would never come near this, so `global_p0` draws toys that do, and weights each by how
# rare it is.

# %%
found.global_p0(seed=1)

# %% [markdown]
# That is a discovery. Now `fit` measures it; the truth is 1000 and 50 GeV.

# %%
result = f2f.fit(events, background, resolution=f2f.RelativeResolution(0.02), m=(900, 1100), envelope=True)
print(result.m, result.gamma)

# %% [markdown]
# ## ATLAS dielectrons
#
# Now a real search, among pairs of electrons at the LHC. The data are the ATLAS Collaboration's
# (doi:10.17182/hepdata.88425). They come in bins, so the window must start and end at edges of those.

# %%
counts, edges = f2f.datasets.atlas_dilepton("ee")
smooth = f2f.SmoothBackground((edges[9], edges[79]), 4, log=True)
atlas = f2f.scan(
    (counts, edges),
    smooth,
    np.geomspace(350, 2700, 60),
    [4, 23, 76],
    resolution=f2f.RelativeResolution(0.012),
    progress=False,
)
atlas

# %% caption="ATLAS: a search that finds nothing"
f2f.plot.scan(atlas, unit="GeV", title="ATLAS dielectrons")

# %% [markdown]
# The largest deviation is of nearly three sigma. Background alone often gives as much somewhere.

# %%
print(f"Local: {atlas.significance.max():.1f} sigma at {atlas.best[0]:.0f} GeV")
print("Global p0:", atlas.global_p0(seed=1))

# %% [markdown]
# There is no discovery, so the result is a limit: the strongest peak, in events, that the data allow at each
# mass and width. Where the plot is hatched, the events are too few for the asymptotic formulas, and the limit
# may be too tight. Another `phase` asks about a dip or a step, and `phase=None` gives a limit for all phases.

# %%
limits = atlas.limits(phase=0)
limits

# %% caption="ATLAS: the strongest peak that the data allow"
f2f.plot.limit(limits, unit="GeV", title="ATLAS dielectrons")

# %% [markdown]
# Any signal above the solid line is ruled out, with 95% confidence. The dashed line is the limit that
# background alone would give on average, and the green and yellow bands hold 68% and 95% of such limits.
