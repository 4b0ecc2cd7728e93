# %% [markdown]
# # A whole analysis in zfit and hepstats
#
# A B meson decays to a narrow resonance and a kaon. It also reaches the same final state with no resonance,
# and the two ways interfere. Random combinations of tracks lie under both. So each event has two masses: that
# of the B candidate, which tells B decays from those combinations, and that of the resonance's daughters.
#
# We fit both masses in two years of data, which share the resonance. Only its shape comes from `zfit_f2f`.
# The likelihood and its fit are zfit's, and the p0, the profile and the limit are hepstats'.

# %%
import warnings

import zfit_f2f as f2f
import zfit

import matplotlib.pyplot as plt
import numpy as np
from hepstats.hypotests import ConfidenceInterval, UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.parameters import POI, POIarray
from hepstats.splot import compute_sweights
from scipy import stats

warnings.simplefilter("ignore", f2f.F2FWarning)  # each table below shows its own warnings

b_mass = zfit.Space("b_mass", 5200, 5360, label="B mass")
mass = zfit.Space("mass", 3840, 3900, label="Mass of the daughters")
RESOLUTIONS = {"2017": 2.4, "2018": 2.0}  # MeV

# %% [markdown]
# ## Made-up data
#
# The events come from a squared amplitude, which the fit will not know. Its resonance has a mass of
# 3871.7 MeV and a width of 1.2 MeV.

# %%
rng = np.random.default_rng(1)


def simulate(n_decays, n_random, resolution):
    true = np.linspace(3820, 3920, 20_001)
    resonance = 3871.7 * 1.2 / (3871.7**2 - true**2 - 1j * 3871.7 * 1.2)
    intensity = np.abs(1 + 1.3 * np.exp(-0.8j) * resonance) ** 2
    daughters = rng.normal(rng.choice(true, n_decays, p=intensity / intensity.sum()), resolution)
    decays = np.column_stack([rng.normal(5280, 12, n_decays), daughters])
    random = np.column_stack([5200 + rng.exponential(250, n_random), rng.uniform(3840, 3900, n_random)])
    return zfit.Data(np.vstack([decays, random]), obs=b_mass * mass)


data = [simulate(4000, 2500, RESOLUTIONS["2017"]), simulate(6000, 3500, RESOLUTIONS["2018"])]

# %% [markdown]
# ## The model
#
# `FourierEffectiveSignal` is the resonance with its interference, and `F2FTotalPDF` adds it to the decays
# with no resonance. Its `strength` is in events, so we write it as a ratio to those decays, which the years
# share. The `phase` says whether it is a peak (0), a dip (pi) or a step.
#
# The product with the B peak takes the total's yield, as `extended=total.get_yield()`. With a new parameter
# there, the strength would no longer count events.

# %%
m = zfit.Parameter("m", 3871, 3860, 3880, stepsize=0.3)
gamma = zfit.Parameter("gamma", 1.5, 0, 15, stepsize=0.5)
ratio = zfit.Parameter("ratio", 0.1, 0, 1, stepsize=0.01)
phase = zfit.Parameter("phase", 0.5, -4, 4, stepsize=0.1)

b_peak = zfit.pdf.Gauss(zfit.Parameter("b_mean", 5280), zfit.Parameter("b_sigma", 11, 5, 30), b_mass)
b_slope = zfit.Parameter("b_slope", -0.003, -0.02, 0.02, stepsize=0.001)

models, signals = [], []
for year, resolution in RESOLUTIONS.items():
    n_direct = zfit.Parameter(f"n_direct_{year}", 3000, 0, 20_000, stepsize=60)
    n_random = zfit.Parameter(f"n_random_{year}", 1500, 0, 20_000, stepsize=50)
    strength = zfit.ComposedParameter(f"strength_{year}", lambda r, n: r * n, params=[ratio, n_direct])

    signal = f2f.FourierEffectiveSignal.from_polar(m, gamma, strength, phase, mass, resolution=resolution)
    total = f2f.F2FTotalPDF(signal, f2f.SmoothBackground(mass, 0, extended=n_direct))
    decays = zfit.pdf.ProductPDF([b_peak, total], extended=total.get_yield())
    shapes = [zfit.pdf.Exponential(b_slope, b_mass), zfit.pdf.Uniform(3840, 3900, mass)]
    random = zfit.pdf.ProductPDF(shapes, extended=n_random, name="Combinatorial")

    models.append(zfit.pdf.SumPDF([decays, random], label=year))
    signals.append(signal)

# %% [markdown]
# ## The fit

# %%
loss = zfit.loss.ExtendedUnbinnedNLL(models, data)
minuit = zfit.minimize.Minuit()
minimum = minuit.minimize(loss)
errors = minimum.hesse()
print("valid:", minimum.valid)
for parameter in m, gamma, ratio, phase:
    print(f"{parameter.name} = {parameter.value():.3f} +- {errors[parameter]['error']:.3f}")

# %% [markdown]
# `fit_loss` finds the same minimum with no start values for the resonance, and checks it. Its result can be
# drawn in each mass.

# %%
result = f2f.fit_loss(loss, signals[0])
result

# %% caption="The resonance's mass in two years, with the parts of the model"
f2f.plot.fit(result, components=True, bins=40, unit="MeV")

# %% caption="The same fit, projected on the B mass"
f2f.plot.fit(result, obs=b_mass, bins=40, unit="MeV")

# %% [markdown]
# ## Could chance have made it?
#
# hepstats' calculator gives q, which is twice the log-likelihood that the resonance gains. For a *local* p0
# we hold its shape as it was fitted. The data chose the phase as well as the ratio, so q follows a chi-square
# law with two degrees of freedom. hepstats' `Discovery` would assume one, and give too small a p0.

# %%
m.floating = gamma.floating = phase.floating = False
(q,) = AsymptoticCalculator(minimum, minuit).qobs(POI(ratio, 0), onesideddiscovery=True)
m.floating = gamma.floating = phase.floating = True
minimum.update_params()

p0 = stats.chi2.sf(q, 2)
print(f"q = {q:.1f}, p0 = {p0:.2g}, which is {stats.norm.isf(p0):.1f} sigma")

# %% [markdown]
# ## The width: a profile and a limit
#
# For its expected limits, hepstats bins the model. We ask for bins of a third of the resolution, since wider
# ones would blur the peak.

# %% caption="The profile likelihood of the width, from hepstats"
calculator = AsymptoticCalculator(minimum, minuit, asimov_bins=[[8, 90], [8, 90]])
widths = POIarray(gamma, [0.05, 0.6, 1.1, 1.6, 2.2, 3.0])
interval = ConfidenceInterval(calculator, widths, qtilde=True).interval(alpha=0.3173)

plt.plot(widths.values, calculator.qobs(widths, onesided=False, onesideddiscovery=False), "o-")
plt.axvspan(interval["lower"], interval["upper"], alpha=0.2, label="68% interval")
plt.gca().set(xlabel="Width [MeV]", ylabel="Rise of -2 ln L", ylim=0)
plt.legend()
plt.show()

# %%
limits = UpperLimit(calculator, widths, POI(gamma, 0), qtilde=True).upperlimit(alpha=0.05)
print(
    f"The width is below {limits['observed']:.2f} MeV at 95% CL, and {limits['expected']:.2f} was expected."
)

# %% [markdown]
# `width_limit` needs no grid and no bins, and agrees.

# %%
f2f.width_limit(result)

# %% [markdown]
# ## The same with sWeights
#
# A fit of the B mass alone gives each event a weight, such that the combinatorial events cancel. The weights
# must come from that mass. In the other one, interference belongs to neither signal nor background.

# %%
weighted = []
for year, events in zip(RESOLUTIONS, data, strict=True):
    n_decays = zfit.Parameter(f"n_decays_{year}", 3000, 0, 20_000, stepsize=60)
    n_others = zfit.Parameter(f"n_others_{year}", 1500, 0, 20_000, stepsize=50)
    parts = [b_peak.create_extended(n_decays), zfit.pdf.Exponential(b_slope, b_mass, extended=n_others)]
    b_model, b_data = zfit.pdf.SumPDF(parts), events.with_obs("b_mass")
    minuit.minimize(zfit.loss.ExtendedUnbinnedNLL(b_model, b_data))
    weighted.append(events.with_obs("mass").with_weights(compute_sweights(b_model, b_data)[n_decays]))

# %% [markdown]
# The weighted events need only the totals. hepstats does not correct for weights, so we take the errors and
# the limit from `fit_loss` and `width_limit`, which do.

# %%
totals = [model.pdfs[0].pdfs[1] for model in models]
subtracted = f2f.fit_loss(zfit.loss.ExtendedUnbinnedNLL(totals, weighted), signals[0])
subtracted

# %%
f2f.width_limit(subtracted)

# %% [markdown]
# The mass, the width and the limit are nearly those of the fit in both masses, with slightly larger errors.

# %% caption="The profile likelihood of the width, from the events with sWeights"
f2f.plot.profile(subtracted, "gamma", unit="MeV")
