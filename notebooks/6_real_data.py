# %% [markdown]
# # Real data, with no signal model
#
# Experiments measure resonances with detailed models, built for each case. Here we take their published
# data, use no model, and compare. Each data set is fetched once and kept.

# %%
import warnings

import zfit_f2f as f2f
import zfit

warnings.simplefilter("ignore", f2f.F2FWarning)  # each table below shows its own warnings

# %% [markdown]
# ## The omega on the rho: a step
#
# An electron and a positron collide and make two pions. The *cross section* says how often that happens at
# each energy. The data are the BaBar Collaboration's (INSPIRE 829441). We give the fit only a range.

# %%
pions = f2f.fit_spectrum(f2f.datasets.babar_pipi(), (0.6, 0.95))
pions

# %% caption="BaBar: the omega is a step on the broad rho"
f2f.plot.fit(pions, xlabel="Energy", ylabel="Cross section [nb]", unit="GeV", title="BaBar: two pions")

# %% [markdown]
# The broad hill is the rho meson. The cliff on it is the omega, which seldom decays to two pions and would
# hardly show if it did not interfere with the rho. BaBar's full model gives the omega
# **0.78191 ± 0.00024** and **0.00813 ± 0.00045 GeV**. The fit looks too good, with p = 1, because the points
# share part of their errors and the table does not say how.
#
# ## The phi in omega pi0: a dip
#
# The data are the KLOE Collaboration's (doi:10.17182/hepdata.50498). There are only 17 points, and we know
# that they hold one resonance, so we use `fit_cross_section`. The world averages are **1019.460** and
# **4.249 MeV**.

# %% caption="KLOE: the phi as a dip"
phi = f2f.fit_cross_section(**f2f.datasets.kloe_omega_pi()._asdict())
f2f.plot.fit(phi, xlabel="Energy", ylabel="Cross section [nb]", unit="MeV", title="KLOE: omega pi0")

# %% [markdown]
# The mass agrees, and the width is high by 1.6 errors, which chance does about once in ten times.
#
# ## The Z: a peak, and a lesson
#
# These are the masses of pairs of muons, from the CMS Collaboration through CERN Open Data. The world
# averages for the Z boson are **91.188** and **2.4955 GeV**. First we take the resolution as a Gaussian.

# %%
masses = f2f.datasets.cms_z_mumu()
f2f.fit_spectrum(masses, (60, 120), resolution=1.3)

# %% [markdown]
# The fit warns us. A muon may radiate a photon, which takes energy away and moves the event to a lower mass.
# So the true resolution has a tail on the low side. A *Crystal Ball* is a Gaussian with such a tail. We let
# the fit find where the tail begins, on an exponential background.

# %% caption="CMS: the Z, through a resolution with a tail"
tail = zfit.pdf.CrystalBall(
    0.0, 1.3, zfit.Parameter("alpha", 1.5, 0.3, 5), 2.0, obs=zfit.Space("residual", -40, 10)
)
z = f2f.fit(masses, f2f.SmoothBackground((60, 120), degree=1), resolution=tail)
f2f.plot.fit(z, xlabel="Dimuon mass", unit="GeV", title="CMS open data: two muons", log=True)

# %% [markdown]
# The width agrees with the world average. The mass stays 0.2% low, which is far more than its error. That
# error is only statistical: it knows nothing of how well the muons' momenta were calibrated. F2F needs no
# model of the signal, but it does need the resolution and the mass scale.
