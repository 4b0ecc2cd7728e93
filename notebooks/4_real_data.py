# %% [markdown]
# # Real data, with no signal model
#
# Three resonances, three shapes. Each data set is fetched once and kept.

# %%
import warnings

import zfit_f2f as f2f
import zfit

warnings.simplefilter("ignore", f2f.F2FWarning)  # each table below shows its own warnings

# %% [markdown]
# ## The omega on the rho: a step
#
# The data are the BaBar Collaboration's (INSPIRE 829441). BaBar's full model, with the rho and its
# excitations, gives **781.91 ± 0.24** and **8.13 ± 0.45 MeV**. We take the rho as a polynomial whose degree
# the fit chooses. The errors are correlated but the table has no matrix, which is why the chi-square is low.

# %%
x, y, error, widths = f2f.datasets.babar_pipi().between(0.74, 0.82)
omega = f2f.fit_cross_section(1000 * x, y, error, widths=1000 * widths)
omega

# %%
f2f.plot.fit(omega, xlabel="Energy", ylabel="Cross section [nb]", unit="MeV", title="BaBar: two pions")

# %% [markdown]
# `stability` shows how much the result depends on the window and on the degree.

# %%
omega.stability()

# %% [markdown]
# ## The phi in omega pi0: a dip
#
# The data are the KLOE Collaboration's (doi:10.17182/hepdata.50498). The world averages are **1019.460**
# and **4.249 MeV**.

# %%
phi = f2f.fit_cross_section(**f2f.datasets.kloe_omega_pi()._asdict())
f2f.plot.fit(phi, xlabel="Energy", ylabel="Cross section [nb]", unit="MeV", title="KLOE: omega pi0")

# %% [markdown]
# ## The Z: a peak
#
# The events are the CMS Collaboration's, from CERN Open Data. The world averages are **91.188** and
# **2.4955 GeV**. With a Gaussian resolution the width comes out too large, since radiation gives a low tail.

# %%
masses = f2f.datasets.cms_z_mumu()
gaussian = f2f.fit(masses, f2f.SmoothBackground((60, 120), degree=1), resolution=1.3)
print("Gaussian:     m =", gaussian.m, " gamma =", gaussian.gamma)

tail = zfit.pdf.CrystalBall(
    0.0, 1.3, zfit.Parameter("alpha", 1.5, 0.3, 5), 2.0, obs=zfit.Space("residual", -40, 10)
)
z = f2f.fit(masses, f2f.SmoothBackground((60, 120), degree=1), resolution=tail)
print("Crystal Ball: m =", z.m, " gamma =", z.gamma)

# %%
f2f.plot.fit(z, xlabel="Dimuon mass", unit="GeV", title="CMS open data: two muons", log=True)

# %% [markdown]
# The tail brings the width to the world average, and leaves the mass where it was. F2F needs no signal
# model, but it does need the resolution and the mass scale.
