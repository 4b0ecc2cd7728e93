# %% [markdown]
# # In your own zfit likelihood
#
# Our PDFs are ordinary zfit PDFs. This likelihood has two channels, a constrained resolution, a simulated
# background and two resonances, one of which appears in both channels with different phases.

# %%
import zfit_f2f as f2f
import zfit

zfit.settings.set_seed(1)
obs = zfit.Space("mass", 50, 200)

# %% [markdown]
# ## Made-up data
#
# Channel A has a step at 125 GeV. Channel B has a dip there, and a narrow peak at 170 GeV. A simulation of
# channel B's background is twice as large as its data.

# %%
falling = f2f.SmoothBackground(obs, 2, coeffs=[-0.5, 0.1], extended=30_000)
step = f2f.FourierEffectiveSignal(125, 10, 200, -1500, obs, resolution=2)
dip = f2f.FourierEffectiveSignal(125, 10, -1200, 0, obs, resolution=3)
peak = f2f.FourierEffectiveSignal(170, 2, 900, 0, obs, resolution=3)
data = [f2f.F2FTotalPDF(step, falling).sample(), f2f.F2FTotalPDF([dip, peak], falling).sample()]
simulation = falling.sample(60_000)

# %% [markdown]
# ## The model
#
# The channels share the mass and the width, and each has its own amplitudes. Add signals to a background
# with `F2FTotalPDF`: zfit's `SumPDF` cannot hold a yield that is negative or zero.


# %%
def amplitudes(name):
    return (zfit.Parameter(f"{part}_{name}", 300, stepsize=100) for part in ("n_sym", "n_asym"))


m, gamma = zfit.Parameter("m", 123, 110, 140), zfit.Parameter("gamma", 8, 0, 40)
m2, gamma2 = zfit.Parameter("m2", 169, 160, 180), zfit.Parameter("gamma2", 3, 0, 20)
sigma = zfit.Parameter("sigma", 3, 1, 6)

signal_a = f2f.FourierEffectiveSignal(m, gamma, *amplitudes("a"), obs, resolution=2)
channel_a = f2f.F2FTotalPDF(
    signal_a, f2f.SmoothBackground(obs, 2, extended=zfit.Parameter("n_a", 3e4, stepsize=200))
)

template = f2f.TemplateBackground(simulation, obs, extended=zfit.Parameter("n_b", 3e4, stepsize=200))
signal_b = f2f.FourierEffectiveSignal(m, gamma, *amplitudes("b"), obs, resolution=sigma)
second = f2f.FourierEffectiveSignal(m2, gamma2, *amplitudes("2"), obs, resolution=sigma)
channel_b = f2f.F2FTotalPDF([signal_b, second], template)

# %% [markdown]
# ## The fit
#
# `float_shape` lets the template move within the simulation's statistical error. `CompressedNLL` is zfit's
# `ExtendedUnbinnedNLL` at a cost that does not grow with the events.

# %%
constraints = [zfit.constraint.GaussianConstraint(sigma, 3.0, sigma=0.15), template.float_shape()]
loss = f2f.loss.CompressedNLL([channel_a, channel_b], data, constraints)
result = zfit.minimize.Minuit(gradient="zfit").minimize(loss)

truth = {m: 125, gamma: 10, m2: 170, gamma2: 2, sigma: 3}
errors = result.hesse(list(truth), method="hesse_np")
print("valid:", result.valid)
for param, true in truth.items():
    print(f"{param.name:7} {f2f.Estimate(float(param), errors[param]['error'])!s:>16}   true: {true}")

# %% [markdown]
# Our tests of hypotheses take such a loss as it is. Here is the first resonance, in both channels at once.

# %%
f2f.discovery(loss, [signal_a, signal_b])

# %% [markdown]
# Channel B on its own, against the model:

# %%
import matplotlib.pyplot as plt  # noqa: E402
import mplhep  # noqa: E402

bins = obs.with_binning(75)
mplhep.histplot(
    data[1].to_binned(bins).to_hist(), histtype="errorbar", color="black", markersize=4, label="Data"
)
mplhep.histplot(channel_b.to_binned(bins).to_hist(), yerr=False, color="#0072B2", label="Fit")
plt.gca().set(xlabel="Mass [GeV]", ylabel="Events / 2 GeV")
_ = plt.legend(frameon=False)
