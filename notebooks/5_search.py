# %% [markdown]
# # A search
#
# Is there a new particle among the LHC's pairs of electrons and muons? This is a whole analysis, in the order
# that an experiment takes: the limits to expect while still blind, the largest excess, the chance of such an
# excess anywhere, and the cross sections that are ruled out.
#
# ## The data, and what is assumed
#
# The two spectra and the luminosity of 139/fb are the ATLAS Collaboration's (doi:10.17182/hepdata.88425).
# **The rest is assumed**, as round numbers that do not depend on the mass. So the limits are not ATLAS's.
#
# | | acceptance times efficiency | its relative error | Gaussian resolution |
# |---|---|---|---|
# | electrons | 70% | 5% | 1% of the mass |
# | muons | 45% | 10% | 6% of the mass |
#
# The luminosity gets an error of 2%, which both channels share. With luminosity and efficiency as each
# channel's `factor`, a signal is a cross section times one flavour's branching fraction, in fb.

# %%
import warnings

import numpy as np
import zfit_f2f as f2f
import zfit

warnings.simplefilter("ignore", f2f.F2FWarning)  # each table below shows its own warnings

luminosity = zfit.Parameter("luminosity", 139.0)
efficiency = {"ee": zfit.Parameter("efficiency ee", 0.70), "mumu": zfit.Parameter("efficiency mumu", 0.45)}
constraints = zfit.constraint.GaussianConstraint(
    [luminosity, *efficiency.values()], [139.0, 0.70, 0.45], sigma=[0.02 * 139, 0.05 * 0.70, 0.10 * 0.45]
)
channels = [
    f2f.Channel(
        f2f.datasets.atlas_dilepton(name),
        label=name,
        factor=[luminosity, efficiency[name]],
        resolution=f2f.RelativeResolution(sigma),
        interference=False,
    )
    for name, sigma in [("ee", 0.01), ("mumu", 0.06)]
]
settings = {"relative": True, "constraints": constraints, "progress": False}

# %% [markdown]
# ## Still blind
#
# Hide all above 1.5 TeV, and fit the background to the rest.

# %%
blind = f2f.fit_spectrum(channels, resonances=0, exclude=(1500, 6000))
blind

# %% [markdown]
# `asimov()` gives the data that this fit expects, the hidden part included. Their limits are the ones to
# expect. Up there the events are too few for the usual formulas, so the limits come from toys, which are
# pretend experiments. They level off near 0.019 fb: three events, the least that can ever be ruled out.

# %%
expected = f2f.scan(blind.asimov(), None, [1600, 2000, 2500, 3000, 4000, 5000], [0], **settings)
expected.limits(n_toys=1000, seed=1)

# %% [markdown]
# ## Unblinded
#
# `scan` tests for a peak at each mass, in steps of the electrons' resolution, and at widths of up to 6% of
# the mass. The *local p0* is the chance that background alone gives as large an excess at that one point.

# %%
found = f2f.scan(channels, None, np.geomspace(300, 5000, 280), [0, 0.02, 0.04, 0.06], **settings)
found

# %% caption="ATLAS's electrons and muons: the local significance of a peak"
f2f.plot.scan(found, unit="GeV", title="ATLAS data, assumed detector")

# %% [markdown]
# Whoever throws many dice will see some sixes. The *global p0* is the chance of so large an excess anywhere
# on the map.

# %%
print(f"Local: {found.significance.max():.1f} sigma at {found.best[0]:.0f} GeV")
print("Global p0:", found.global_p0(500, seed=1))

# %% [markdown]
# ## What is ruled out
#
# There is no discovery, so the result is a limit. A coarser grid keeps the toys quick here. For a paper, take
# every mass and 5000 toys, and pass an `executor`.

# %%
coarse = f2f.scan(channels, None, np.geomspace(300, 5000, 36), [0, 0.03], **settings)
limits = coarse.limits(n_toys=600, seed=1)
limits

# %% caption="ATLAS's electrons and muons: limits on the cross section of a peak"
f2f.plot.limit(limits, unit="GeV", ylabel=r"$\sigma B$ [fb]", title="ATLAS data, assumed detector")

# %% [markdown]
# Any cross section above the solid line is ruled out, with 95% confidence. The dashed line is the median
# limit of background alone, and the green and yellow bands hold 68% and 95% of such limits. They close up at
# the highest masses, where nearly every experiment sees no event. For a narrow peak they are ragged, since
# the published bins are wider than the electrons' resolution.
#
# [The manual](../docs/searching.md) adds the spurious-signal test, simulated backgrounds with their
# variations, and searches for a dip or a step.
