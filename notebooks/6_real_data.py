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
# share part of their errors and the table does not say how. The fit also lists other *readings* of the
# spectrum, with further resonances. All keep the rho and the omega. The last section shows how to choose.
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
# The fit warns that the peak is lopsided, and its other readings add a resonance below the Z. But we know the
# cause. A muon may radiate a photon, which takes energy away and moves the event to a lower mass. So the true
# resolution has a tail on the low side. A *Crystal Ball* is a Gaussian with such a tail. We let the fit find
# where the tail begins, on an exponential background.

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

# %% [markdown]
# ## Charmonium in R: several readings, and a choice
#
# *R* is the cross section for hadrons over that for muons. The data are the Crystal Ball Collaboration's
# (INSPIRE 238081). Above the threshold for charm, broad resonances overlap. First we give only a range.

# %%
charm = f2f.datasets.crystal_ball_r().between(3.87, 4.5)
unaided = f2f.fit_spectrum(charm)
unaided

# %% caption="Crystal Ball: four readings of R above the threshold for charm"
f2f.plot.alternatives(unaided, xlabel="Energy", ylabel="R", unit="GeV")

# %% [markdown]
# Each row is a *reading*: a set of resonances and a background that describe the points. The readings count
# one, two or three resonances. They disagree on whether the peak at 4.03 GeV is real, and on whether the fall
# at 4.2 GeV is a step, the side of a broad dip, or the end of two peaks. So no resonance is *firm*.
#
# Much of the doubt comes from the errors. The chi-square is 18 for 86 degrees of freedom, so the points
# scatter by less than half of their error bars. Most of each bar is a systematic error that the points share.
# The table does not say so, and the fit takes the errors as independent. With such errors, even a curve that
# misses the peak at 4.03 GeV is nearly as good. The two lower rows shrink the errors to the points' scatter,
# and both keep that peak.
#
# A physicist knows more. Three states are established here: the psi(4040), psi(4160) and psi(4415). We start
# a resonance at each, and leave its mass and width free. And an error that scales all points alike moves no
# mass or width, so we give no errors, and the fit takes them from the scatter.

# %%
states = [f2f.known(name, "GeV") for name in ("psi(4040)", "psi(4160)", "psi(4415)")]
starts = [(state.m.value, state.gamma.value) for state in states]  # `states` itself would hold them fixed
chosen = f2f.fit_spectrum(f2f.Points(charm.x, charm.y), resonances=starts)
chosen

# %% caption="Crystal Ball: R with three resonances, and errors from the points' scatter"
f2f.plot.fit(chosen, xlabel="Energy", ylabel="R", unit="GeV", title="Crystal Ball")

# %% [markdown]
# | in MeV | our mass | the PDG's mass | our width | the PDG's width |
# |---|---|---|---|---|
# | psi(4040) | 4027.8 ± 3.5 | 4040 ± 4 | 32.5 ± 6.1 | 85 ± 12 |
# | psi(4160) | 4214 ± 11 | 4191 ± 5 | 78 ± 32 | 69 ± 10 |
# | psi(4415) | 4390 ± 98 | 4415 ± 5 | 180 ± 130 | 110 ± 13 |
#
# The psi(4040) disagrees with the Particle Data Group (PDG). Counting the errors of both, its mass is two
# errors low, and its width four. The psi(4160) is two errors high in mass, and its width agrees, but is known
# only to 40%. The psi(4415) is hardly measured, and is not significant. It lies near the end of the data,
# where the background can imitate it, and it is in the fit only because we put it there.
#
# So what we know chose a reading, but did not bring it to the PDG's values. And errors from the scatter have
# a price: they leave no test of the goodness of fit.
