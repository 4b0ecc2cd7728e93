"""What the PDG lists and the `particle` package lacks: further states, limits on widths, and estimates.

The source is the 2026 edition of the Review of Particle Physics: F. Takahashi et al. (Particle Data Group),
Int. J. Mod. Phys. A 41, 2630011 (2026), under CC BY 4.0. The tests compare these tables with that edition's
database, in the `pdg` package. Masses and widths are in MeV, and names are in the style of `particle`.
"""

from __future__ import annotations

from typing import NamedTuple


class Row(NamedTuple):
    """One state, with those of its charges that share its mass and width."""

    name: str
    charges: str  # a character for each; empty for a neutral state whose name shows no charge
    mass: tuple[float, float]  # the value, and the mean of its two errors
    width: tuple[float, float] | None
    J: float | None
    P: int | None
    C: int | None  # of the neutral state
    node: str  # the PDG's identifier of the state


# The established mesons for which `particle` has no mass, and the best-known tetraquarks and pentaquarks.
FURTHER_STATES = (
    Row("phi(2170)", "", (2163.8, 5.1), (88, 23), 1, -1, -1, "M103"),
    Row("pi(2)(1880)", "0+-", (1874, 15), (237, 31), 2, -1, 1, "M185"),
    Row("D(s1)*(2700)", "+-", (2714.0, 5.0), (122, 10), 1, -1, None, "M182"),
    Row("D(3)*(2750)", "0+-", (2763.1, 3.2), (66.0, 4.6), 3, -1, None, "M203"),
    Row("D(s3)*(2860)", "+-", (2860.5, 7.0), (53.0, 9.9), 3, -1, None, "M226"),
    Row("B(1)(5721)", "0", (5726.1, 1.2), (27.5, 3.4), 1, 1, None, "M244"),
    Row("B(1)(5721)", "+-", (5726.0, 2.6), (31.2, 6.0), 1, 1, None, "M244"),
    Row("B(s1)(5830)", "0", (5828.73, 0.20), (0.50, 0.42), 1, 1, None, "M187"),
    Row("B(c)(2S)", "+-", (6871.2, 1.0), None, 0, -1, None, "M217"),
    Row("psi(2)(3823)", "", (3823.51, 0.34), None, 2, -1, -1, "M212"),
    Row("psi(3)(3842)", "", (3842.71, 0.20), (2.79, 0.62), 3, -1, -1, "M241"),
    Row("chi(c1)(3872)", "", (3871.637, 0.057), (1.19, 0.21), 1, 1, 1, "M176"),
    Row("chi(c0)(3915)", "", (3922.1, 1.8), (20.0, 3.9), 0, 1, 1, "M159"),
    Row("chi(c1)(4140)", "", (4146.5, 3.0), (19.5, 5.9), 1, 1, 1, "M193"),
    Row("psi(4230)", "", (4221.7, 2.5), (51.0, 6.9), 1, -1, -1, "M074"),
    Row("chi(c1)(4274)", "", (4290.2, 6.1), (53.8, 8.0), 1, 1, 1, "M233"),
    Row("psi(4360)", "", (4373.0, 7.1), (124, 13), 1, -1, -1, "M181"),
    Row("chi(c0)(4500)", "", (4484, 12), (87, 27), 0, 1, 1, "M234"),
    Row("psi(4660)", "", (4623, 10), (55.3, 8.6), 1, -1, -1, "M189"),
    Row("chi(c0)(4700)", "", (4707.5, 5.0), (78, 13), 0, 1, 1, "M235"),
    Row("Upsilon(10753)", "", (10756.6, 2.8), (29.0, 8.9), 1, -1, -1, "M243"),
    Row("T(cbarsbar0)*(2870)", "0", (2874, 11), (68, 17), 0, 1, None, "M250"),
    Row("T(cbarsbar1)*(2900)", "0", (2904.0, 5.1), (106, 10), 1, -1, None, "M251"),
    Row("T(cc)(3875)", "+-", (3874.75, 0.10), (0.0480, 0.0081), None, None, None, "M265"),
    Row("T(ccbar1)(3900)", "+0-", (3886.7, 2.3), (29.5, 2.4), 1, 1, -1, "M210"),
    Row("T(ccbar)(4020)", "+0-", (4024.1, 1.9), (13.3, 5.3), None, None, -1, "M213"),
    Row("T(ccbar1)(4430)", "+-", (4478, 16), (189, 29), 1, 1, -1, "M195"),
    Row("T(cccbarcbar)(6900)", "0", (6898, 12), (161, 26), 2, 1, 1, "M268"),
    Row("T(bbbar1)(10610)", "+-", (10607.2, 2.0), (18.4, 2.4), 1, 1, -1, "M207"),
    Row("T(bbbar1)(10650)", "+-", (10652.2, 1.5), (11.5, 2.2), 1, 1, -1, "M208"),
    Row("P(ccbar)(4312)", "+-", (4311.9, 3.9), (9.8, 4.9), None, None, None, "B185"),
    Row("P(ccbars)(4338)", "0", (4338.20, 0.81), (7.0, 1.8), 0.5, -1, None, "B204"),
    Row("P(ccbar)(4440)", "+-", (4440.3, 4.6), (21, 11), None, None, None, "B186"),
    Row("P(ccbar)(4457)", "+-", (4457.3, 3.0), (6.4, 4.4), None, None, None, "B172"),
)

# Upper limits on widths, at 90% or 95% confidence. `particle` has none for some of these states, and for the
# others it has a limit, which may be an older one, in the place of the width.
WIDTH_LIMITS = {
    "D*(2007)": 2.1,
    "D(s)*": 1.9,
    "D(s0)*(2317)": 3.8,
    "D(s1)(2460)": 3.5,
    "Lambda(c)(2625)": 0.52,
    "psi(2)(3823)": 2.9,
}

# The states whose mass or width is a range or an estimate of the PDG's, and no average of measurements.
# `particle` gives a value within the range, and the distances to its ends as errors.
_ESTIMATED_BY_FAMILY = {
    "f(0)": (500, 980, 1370),
    "a(0)": (980,),
    "a(1)": (1260,),
    "a(2)": (1320,),
    "pi": (1300,),
    "rho": (1450, 1700),
    "omega": (1420, 1650),
    "phi": (1680,),
    "K(0)*": (1430,),
    "K(1)": (1270,),
    "N": (1440, 1520, 1535, 1650, 1675, 1680, 1700, 1710, 1720, 2190),
    "Delta": (1232, 1600, 1620, 1700, 1900, 1905, 1910, 1920, 1930, 1950),
    "Lambda": (1520, 1600, 1670, 1690, 1800, 1810, 1820, 1830, 1890, 2100, 2110),
    "Sigma": (1660, 1670, 1750, 1775, 1910, 1915, 2030),
    "Xi": (1690, 1820, 1950, 2030),
}
ESTIMATED = frozenset(
    f"{family}({mass})" for family, masses in _ESTIMATED_BY_FAMILY.items() for mass in masses
)
