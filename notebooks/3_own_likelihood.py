# %% [markdown]
# # Your own likelihood
#
# A fit tunes a model until the data are as likely as they can be. The *likelihood* is that probability, and
# zfit calls minus its logarithm the *loss*. A real analysis builds one from many parts: several groups of
# events, called *categories*, a simulated background, and things that were measured elsewhere.
#
# Our shapes are ordinary zfit PDFs (probability density functions), so they fit in anywhere. This likelihood
# has two categories and two resonances, one of which appears in both categories with different phases.

# %%
import zfit_f2f as f2f
import zfit

zfit.settings.set_seed(1)
obs = zfit.Space("mass", 50, 200)

# %% [markdown]
# ## Made-up data
#
# Category A has a step at 125 GeV. Category B has a dip there, and a narrow peak at 170 GeV. A simulation of
# category B's background is twice as large as its data.

# %%
falling = f2f.SmoothBackground(obs, 2, coeffs=[-0.5, 0.1], extended=30_000)
step = f2f.FourierEffectiveSignal(125, 10, 200, -1500, obs, resolution=3)
dip = f2f.FourierEffectiveSignal(125, 10, -1200, 0, obs, resolution=3)
peak = f2f.FourierEffectiveSignal(170, 2, 900, 0, obs, resolution=3)
data = [f2f.F2FTotalPDF(step, falling).sample(), f2f.F2FTotalPDF([dip, peak], falling).sample()]
simulation = falling.sample(60_000)

# %% [markdown]
# ## The model
#
# The categories share the mass, the width and the resolution, and each has its own amplitudes. Add signals
# to a background with `F2FTotalPDF`: zfit's `SumPDF` cannot hold a yield that is negative or zero. The
# resonances need limits but no start values: these masses are far off, and the amplitudes are zero.


# %%
def amplitudes(name):
    return (zfit.Parameter(f"{part}_{name}", 0) for part in ("n_sym", "n_asym"))


m, gamma = zfit.Parameter("m", 70, 55, 150), zfit.Parameter("gamma", 25, 0, 40)
m2, gamma2 = zfit.Parameter("m2", 190, 155, 195), zfit.Parameter("gamma2", 3, 0, 20)
sigma = zfit.Parameter("sigma", 3, 1, 6)

signal_a = f2f.FourierEffectiveSignal(m, gamma, *amplitudes("a"), obs, resolution=sigma)
category_a = f2f.F2FTotalPDF(
    signal_a, f2f.SmoothBackground(obs, 2, extended=zfit.Parameter("n_a", 3e4)), label="category A"
)

template = f2f.TemplateBackground(simulation, obs, extended=zfit.Parameter("n_b", 3e4))
signal_b = f2f.FourierEffectiveSignal(m, gamma, *amplitudes("b"), obs, resolution=sigma)
second = f2f.FourierEffectiveSignal(m2, gamma2, *amplitudes("2"), obs, resolution=sigma)
category_b = f2f.F2FTotalPDF([signal_b, second], template, label="category B")

# %% [markdown]
# ## The fit
#
# Suppose that another measurement gave the resolution to 10%. A *constraint* adds that knowledge to the loss.
# A simulation has a finite size too: `float_shape` lets its shape move within that statistical error.
# `fit_loss` takes the finished loss, and reports the signal that it is given.

# %%
constraints = [zfit.constraint.GaussianConstraint(sigma, 3.0, sigma=0.3), template.float_shape()]
loss = zfit.loss.ExtendedUnbinnedNLL([category_a, category_b], data, constraints=constraints)
result = f2f.fit_loss(loss, signal_a)
result

# %% caption="Two categories that share a resonance"
f2f.plot.fit(result, unit="GeV")

# %% [markdown]
# Could chance have made the first resonance? `discovery` fits the loss with it and without it, in both
# categories at once. p0 is the chance that background alone would favour a resonance as much.

# %%
f2f.discovery(loss, [signal_a, signal_b])

# %% [markdown]
# ## The width, for a paper
#
# Papers split an error in two. The *statistical* part shrinks with more data. The *systematic* part comes
# from all that had to be put in. Each constraint's share is how far the width moves when that constraint's
# centre moves by its own error, and the squares add up. The true width is 10 GeV.

# %%
shares = result.breakdown("gamma")
shares

# %%
print(
    f"width = {result.gamma.value:.2f} +- {shares['statistical']:.2f} (statistical) "
    f"+- {shares.systematic:.2f} (systematic) GeV"
)
