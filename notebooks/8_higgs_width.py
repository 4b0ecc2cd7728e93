# %% [markdown]
# # A limit on the Higgs width
#
# The Higgs boson is some 300 times narrower than the blur of the detector. Its peak therefore shows the
# resolution, and all we can say of the width is that it is below some *upper limit*. This notebook runs
# small; the manual has [the full study](../docs/paper.md#table-iii-the-higgs-width).
#
# ## A toy study
#
# We make up sixty experiments, each with about 20 Higgs events on 70 of flat background and a resolution of
# 1.19 GeV, and fit each.

# %% caption="Toys of a resonance far narrower than the resolution"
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
# Half of the fits end at a width of zero. The paper quotes the width that 90% of fits stay below as a limit.
# But that says how far a fit strays from a narrow truth, not which widths the data exclude. For this, each
# width must be tested: would a resonance so wide be unlikely to look as narrow as the data do?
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

# %% caption="CMS: an upper limit on the Higgs width"
f2f.plot.limit(limit, unit="GeV", title="CMS open data: four leptons")

# %% [markdown]
# *CLs* measures how well each width agrees with the data, compared with a width of zero. The limit is where
# it falls below 0.05. These curves come from formulas that hold for many events, and here there are seven,
# as the warning says. With `n_toys=200` the same call uses toys, and then finds no limit below 40 GeV.
