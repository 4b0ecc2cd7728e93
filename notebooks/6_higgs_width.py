# %% [markdown]
# # A limit on the Higgs width
#
# The Higgs boson is some 300 times narrower than the resolution, so its line shape can only bound the width.
# This notebook runs small; `benchmarks/higgs_width.py` holds the full study.
#
# ## A toy study
#
# A parametric four-muon spectrum: 20 signal events on 70 of flat background, with a sigma of 1.19 GeV.

# %%
import warnings

import numpy as np
import zfit_f2f as f2f
import zfit

warnings.simplefilter("ignore", f2f.F2FWarning)  # each table below shows its own warnings

window = (100, 170)
signal = f2f.FourierEffectiveSignal(125, 0.0041, 20, 0, window, resolution=1.19)
truth = f2f.F2FTotalPDF(signal, f2f.SmoothBackground(window, 0, extended=70))
options = {"resolution": 1.19, "m": (120, 130), "gamma": (0, 20), "progress": False}
study = f2f.toy_study(truth, f2f.SmoothBackground(window, 0), 60, seed=1, **options)
print(
    "68.3% and 90% of the fitted widths lie below",
    np.quantile(study.gamma[study.valid], [0.683, 0.9]).round(2),
)
f2f.plot.toys(study, unit="GeV")

# %% [markdown]
# Half of the fits end at a width of zero. The paper quotes such quantiles as limits, but they say how far a
# fit strays from a narrow truth, not which widths the data exclude. That takes a test of each width.
#
# ## CMS's four-lepton events
#
# The events are the CMS Collaboration's, from CERN Open Data. We assume a mass of 125 GeV, a flat
# background from 105 to 160 GeV, and one Gaussian resolution of 1.7 ± 0.3 GeV for all three channels.

# %%
obs = zfit.Space("mass", 105, 160)
gamma = zfit.Parameter("gamma", 1, 0, 40)
sigma = zfit.Parameter("sigma", 1.7, 0.5, 4)
higgs = f2f.FourierEffectiveSignal(
    125, gamma, zfit.Parameter("n_sym", 10.0), zfit.Parameter("n_asym", 0.0), obs, resolution=sigma
)
model = f2f.F2FTotalPDF(higgs, f2f.SmoothBackground(obs, 0, extended=zfit.Parameter("events", 25.0, 0, 200)))
constraint = zfit.constraint.GaussianConstraint(sigma, 1.7, sigma=0.3)
loss = zfit.loss.ExtendedUnbinnedNLL(
    model, zfit.Data(f2f.datasets.cms_four_lepton(), obs=obs), constraints=constraint
)

limit = f2f.width_limit(loss, gamma)
limit

# %%
f2f.plot.limit(limit, unit="GeV", title="CMS open data: four leptons")

# %% [markdown]
# `width_limit` runs hepstats' asymptotic calculator here. With so few events, quote the limit from toys:
# pass `n_toys=200`, as the benchmark does.
