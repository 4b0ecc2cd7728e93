# %% [markdown]
# # An e+ e- scan: from a table to a paper
#
# A collider steps its energy through the phi meson, and counts at each step how often an electron and a
# positron make two neutral kaons. That rate is the *visible cross section*. The data are the CMD-3
# Collaboration's (INSPIRE 1444990), who give a mass of **1019.457** and a width of **4.240 MeV**. Two things
# stand between their table and those numbers: radiation, and a convention.

# %%
import warnings

import zfit_f2f as f2f

warnings.simplefilter("ignore", f2f.F2FWarning)  # each table below shows its own warnings

# Your own scan would be f2f.Points(x, y, error), or f2f.Points.from_hepdata("Table1.yaml").
points = f2f.datasets.cmd3_kskl(visible=True)

# %% [markdown]
# ## Radiation
#
# A beam particle often radiates a photon before it collides, and so meets the resonance from above. That
# lowers the peak and gives it a tail. A fit that does not know of this is 10% too wide, and says that
# something is wrong.

# %%
f2f.fit_spectrum(points, resonances=1, background=1)

# %% [markdown]
# With `radiation`, the fit folds each resonance with the known spectrum of those photons. It needs no model
# of the phi, no start values and no iteration.

# %%
spectrum = f2f.fit_spectrum(points, radiation=f2f.InitialStateRadiation("MeV"))
spectrum

# %% caption="CMD-3: the phi in a visible cross section"
f2f.plot.fit(spectrum, xlabel="Energy", ylabel="Visible cross section [nb]", unit="MeV", title="CMD-3")

# %% [markdown]
# ## The convention
#
# The mass is still 0.19 MeV below CMD-3's, which is thirty errors. We have measured a *pole*: the complex
# energy at which the amplitude is infinite. It is the same in every model.

# %%
(phi,) = spectrum.resonances
phi.pole

# %% [markdown]
# CMD-3 and the Particle Data Group describe the phi by a width that grows with the energy. It grows fast
# here, since the phi has only just enough mass to make two kaons. Say how it grows, and the same pole is told
# in their terms.


# %%
def p_wave(energy, kaon):
    return (energy**2 / 4 - kaon**2) ** 1.5 / energy**2


def running(energy):
    charged = p_wave(energy, 493.677) / p_wave(1019.46, 493.677)
    neutral = p_wave(energy, 497.611) / p_wave(1019.46, 497.611)
    return 0.491 * charged + 0.339 * neutral + 0.17  # the shares of the phi's decays


phi.breit_wigner(running)

# %% [markdown]
# The mass now agrees. The errors are those of the table's points and of the choice of background; CMD-3's
# 0.06 MeV on the mass is mostly systematic, and is not among them. The width is 0.03 MeV low. The table gives
# the radiative factor to two decimals only. It also lists the *Born* cross section, from which CMD-3 have
# taken the radiation out, and that gives a width nearer to theirs:

# %%
f2f.fit_spectrum(f2f.datasets.cmd3_kskl()).resonances[0].breit_wigner(running)

# %% [markdown]
# ## The electronic width
#
# A paper gives the area under the resonance too, as its electronic width times its branching fraction. Unlike
# the mass and the width, that needs a model of the amplitude, and `solutions` fits one. The world averages,
# 1.27 keV times 0.339, make 430 eV. The phi has next to no background, so its two solutions are one.

# %%
(solution,) = spectrum.solutions()
print(*solution.gamma_ee("MeV", "nb"), "eV")

# %% [markdown]
# ## Every solution
#
# Where resonances overlap, several sets of yields and phases give the very same curve, and no data can tell
# them apart. These are the BESIII Collaboration's points for psi(2S) and two pions (INSPIRE 1933191), with
# three resonances on a constant, since that is the count that they publish.

# %% caption="BESIII: three resonances in psi(2S) pi pi"
besiii = f2f.fit_spectrum(f2f.datasets.besiii_psi2s_pipi(), resonances=3, background=0)
f2f.plot.fit(besiii, xlabel="Energy", ylabel="Cross section [pb]", unit="GeV", title="BESIII")

# %% [markdown]
# If only the resonances interfere, three of them have four solutions. They share their masses and widths, but
# the yield of the narrow one differs by a factor of 150. The warnings matter: 35 points do not keep all four
# well apart, and the constant comes out below zero.

# %%
solutions = besiii.solutions(coherent=False)
solutions

# %%
for index, each in enumerate(solutions):
    print(f"solution {index}:", *(f"{width} eV;" for width in each.gamma_ee("GeV", "pb")))

# %% [markdown]
# With the background in the amplitude there can be eight. Here some merge and one fit fails, which the table
# says. `to_latex()` and `to_hepdata()` hand either table in.

# %%
besiii.solutions()
