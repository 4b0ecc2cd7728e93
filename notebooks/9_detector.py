# %% [markdown]
# # The Z and the Upsilon, through a real detector
#
# Here are the masses of pairs of muons, from the CMS Collaboration through CERN Open Data. We know neither
# the detector's resolution nor the background, and we want masses and a width that we could publish.
#
# ## The Z, and a trap
#
# The world averages are **91.153** and **2.4955 GeV**, in our convention of a constant width. First we only
# ask for the resolution to be fitted.

# %%
import warnings

import zfit_f2f as f2f

warnings.simplefilter("ignore", f2f.F2FWarning)  # each table below shows its own warnings

z_masses = f2f.datasets.cms_z_mumu()
f2f.fit_spectrum(z_masses, (60, 120), resolution=f2f.FittedResolution())

# %% [markdown]
# The fit describes the data well, and yet the width is five errors too high. The warning says why. A muon may
# radiate a photon, which takes energy away and gives the peak a tail on its low side. The fit took that tail
# for interference.
#
# So we say what we know: the muons radiate, and the peak is a plain one. We also allow the calibration of the
# masses to be off by 0.1%.

# %%
detector = {
    "interference": False,
    "resolution": f2f.FittedResolution(),
    "radiation": f2f.FinalStateRadiation("mu", "GeV"),
    "scale_error": 0.001,
}
z = f2f.fit_spectrum(z_masses, (60, 120), **detector)
z

# %% caption="CMS: the Z, with radiation and a fitted resolution"
f2f.plot.fit(z, xlabel="Dimuon mass", unit="GeV", title="CMS open data: the Z", log=True)

# %% [markdown]
# Now the mass and the width are both within 1.3 errors of the world averages, with one parameter less for the
# peak. The data can tell the width from the resolution, since only the width gives long tails on both sides.
# The error of the mass is nearly all the calibration's.

# %%
print("Resolution:", z.parameters["sigma"], "GeV")
z.resonances[0].breakdown("m")

# %% [markdown]
# ## The Upsilon, whose width cannot be seen
#
# The Upsilon(1S) lies at **9.4604 GeV**, and is only 54 keV wide. We try the same options.

# %%
upsilon_masses = f2f.datasets.cms_upsilon_mumu()
f2f.fit_spectrum(upsilon_masses, (9.0, 9.7), **detector)

# %% [markdown]
# That width is the detector's doing, and the fit says that it cannot tell the two apart. So we hold the width
# at its known value, and leave the mass to be searched for.

# %%
known_width = [(None, f2f.Fixed(54e-6))]
upsilon = f2f.fit_spectrum(upsilon_masses, (9.0, 9.7), resonances=known_width, **detector)
upsilon

# %% caption="CMS: the Upsilon(1S), with its width held"
f2f.plot.fit(upsilon, xlabel="Dimuon mass", unit="GeV", title="CMS open data: the Upsilon(1S)")

# %% [markdown]
# The mass agrees within its error. But a detector's resolution is seldom one Gaussian. How much does the mass
# owe to that assumption? We give the resolution a tail on each side, and fit again.

# %%
with_tails = detector | {"resolution": f2f.FittedResolution(tails=True)}
other = f2f.fit_spectrum(upsilon_masses, (9.0, 9.7), resonances=known_width, **with_tails)
for name, result in {"Gaussian": upsilon, "with tails": other}.items():
    print(f"{name:>10}: m = {result.resonances[0].m}, sigma = {result.parameters['sigma']} GeV")

# %% [markdown]
# The mass moves by less than 1 MeV, which is far below the error of the calibration. Both peaks come out
# about 0.1% low, so one could now calibrate the muons with either.
#
# [A real detector](../docs/detector.md) says which option to take when, also for efficiencies, thresholds and
# response matrices.
