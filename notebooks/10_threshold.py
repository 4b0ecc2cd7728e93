# %% [markdown]
# # At a threshold: a pole or a cusp?
#
# Where a new pair of particles can first be made, every amplitude has a kink. That bends a resonance that
# lies nearby, and it can make a peak where there is no resonance at all. Here we simulate both, so that we
# know the truth. Masses are in GeV.
#
# ## The f0(980), and what the usual fit gets wrong
#
# The f0(980) decays to two pions, and sits at the threshold of two kaons. We give it a Flatte shape whose
# pole is at **1.0011 GeV** and **0.0366 GeV** wide, and let it interfere with a flat background.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import wofz

import zfit_f2f as f2f

warnings.simplefilter("ignore", f2f.F2FWarning)  # each table below shows its own warnings
PION, KAON = 0.13957, 0.4957


def histogram(density, window, n_bins, n_events):
    """Return Poisson counts of a density, and their edges."""
    fine_edges = np.linspace(*window, 10 * n_bins + 1)
    expected = density((fine_edges[1:] + fine_edges[:-1]) / 2).reshape(n_bins, 10).sum(axis=1)
    return np.random.default_rng(1).poisson(expected * n_events / expected.sum()), fine_edges[::10]


def rho(x, mass):
    """Return 2 p / x for two bodies of one mass. It is imaginary below their threshold."""
    return np.sqrt(1 - (2 * mass / x) ** 2 + 0j)


def two_pions(phase):
    """Return a spectrum of the f0 on a background with that phase."""

    def density(x):
        propagator = 1 / (0.965**2 - x**2 - 0.165j * (rho(x, PION) + 4.21 * rho(x, KAON)))
        return rho(x, PION).real * np.abs(propagator + 2.2 * np.exp(1j * phase)) ** 2

    return histogram(density, (0.8, 1.2), 160, 200_000)


pions, kaons = f2f.PhaseSpace(PION, PION), f2f.PhaseSpace(KAON, KAON)
flatte = {"resonances": [f2f.Propagator([pions, kaons])], "factor": pions}
f0 = f2f.fit_spectrum(two_pions(phase=0.0), **flatte)
f0

# %% caption="The f0(980) at the threshold of two kaons, fitted with a Propagator"
f2f.plot.fit(f0, xlabel="Mass of two pions", unit="GeV")

# %% [markdown]
# The columns `m` and `gamma` are the parameters of the Flatte shape. They are strongly correlated, and are
# not where the peak is. The number to publish is the pole, in `f0.resonances[0].pole`. The
# significance is small because it is taken against a background with a cusp, which can imitate this shape.
#
# The usual fit adds a Flatte shape to a background, with no interference. Let us try both fits at several
# phases of the background, on a background of the same low degree.

# %% caption="The pole of the f0(980) from a Flatte shape with and without interference, at three phases"
phases = np.array([0, 45, 90])
spectra = [two_pions(np.radians(phase)) for phase in phases]
figure, (mass_axes, width_axes) = plt.subplots(2, sharex=True, layout="constrained")
for label, interference, offset in ("F2F", True, -1), ("the usual fit", False, 1):
    fits = [f2f.fit_spectrum(data, background=1, interference=interference, **flatte) for data in spectra]
    poles = [fit.resonances[0].pole for fit in fits]
    mass_axes.errorbar(phases + offset, *np.transpose([pole.m for pole in poles]), fmt="o", label=label)
    width_axes.errorbar(phases + offset, *np.transpose([pole.gamma for pole in poles]), fmt="o")
mass_axes.axhline(1.0011, color="grey", label="the truth")
width_axes.axhline(0.0366, color="grey")
mass_axes.set(ylabel="Pole's mass [GeV]")
width_axes.set(ylabel="Pole's width [GeV]", xlabel="Phase of the background [degrees]", xticks=phases)
figure.legend(loc="outside upper center", ncols=3)
plt.show()

# %% [markdown]
# F2F finds the same pole at each phase. The usual fit moves with the phase, by many of its own errors.
#
# ## A cusp with no pole
#
# Now an amplitude that passes through a loop of a D and a D*, whose threshold is at 3.8758 GeV. It has no
# pole on any sheet. But its cusp is a peak, and a search that knows of no threshold takes it for a Z_c(3900).

# %%
THRESHOLD = 1.8655 + 2.0103


def cusp(x):
    """Return the amplitude of a tree and one loop, with a Gaussian form factor."""
    z = 4 * np.sqrt(0.967 * (x - THRESHOLD) + 0j)
    return 1 + 0.8 * (1 + 1j * np.sqrt(np.pi) * z * wofz(z))


only_cusp = histogram(lambda x: np.abs(cusp(x)) ** 2, (3.7, 4.1), 80, 5000)
print(*f2f.fit_spectrum(only_cusp).resonances, sep="\n")

# %% [markdown]
# So we name the two bodies. The background may then have a cusp at their threshold, and a resonance must
# stand out against that.

# %%
charm = f2f.PhaseSpace(1.8655, 2.0103)
no_pole = f2f.fit_spectrum(only_cusp, cusps=charm)
no_pole

# %% caption="A cusp at the threshold of a D and a D*, fitted with no resonance"
f2f.plot.fit(no_pole, xlabel="Mass", unit="GeV")

# %% [markdown]
# ## A pole beside the cusp
#
# A real resonance is still found. We add one at **3.885 GeV** that is **0.012 GeV** wide, 9 MeV above the
# threshold. Its significance is now that against the best cusp.

# %%
with_pole = histogram(
    lambda x: np.abs(cusp(x) + 0.04 / (3.885**2 - x**2 - 0.012j * 3.885)) ** 2, (3.7, 4.1), 160, 50_000
)
both = f2f.fit_spectrum(with_pole, cusps=charm)
both

# %% caption="A resonance just above the same threshold"
f2f.plot.fit(both, xlabel="Mass", unit="GeV")

# %% [markdown]
# The other reading takes the cusp itself for a second resonance. With fewer events, or a wider pole, the data
# may not tell a pole from the cusp at all. Then both are readings: one is the
# result, and the other is in its `alternatives`.
#
# ## What stays out of reach
#
# Three particles in a loop can make a *triangle singularity*: a logarithm that peaks some way above their
# threshold. It is neither a pole nor a cusp, and our background has no term for it. Here is such a logarithm
# at 3.92 GeV, with no pole.


# %%
def triangle(x):
    """Return a cusp together with a logarithmic branch point, which a width of 10 MeV keeps finite."""
    return cusp(x) - 0.3 * np.log((3.92 - x - 0.005j) / 0.3)


logarithm = histogram(lambda x: np.abs(triangle(x)) ** 2, (3.7, 4.1), 80, 20_000)
print(*f2f.fit_spectrum(logarithm, cusps=charm).resonances, sep="\n")

# %% [markdown]
# It passes for a resonance. Only the kinematics can tell: a triangle's peak moves with the energy of the
# whole process, and a pole stays where it is.
