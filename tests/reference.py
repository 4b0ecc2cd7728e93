"""The model's formulas in NumPy, SciPy and iminuit alone. Nothing here comes from the package."""

import itertools

import iminuit
import numpy as np
from scipy import integrate, optimize, special

PAPER_WINDOW = (50.0, 200.0)
# One right fit in seventy has these warnings. Their rates have tests of their own.
BY_CHANCE = "ignore:.*(The background needs more freedom|There is another structure)"


def pole(m, gamma):
    z = np.sqrt(complex(m * m, -m * gamma))
    return z.real, -z.imag


def signal(x, m, gamma, n_sym, n_asym, sigma=0.0):
    mu, h = pole(m, gamma)
    x = np.asarray(x, dtype=float)
    if sigma == 0:
        return (n_sym * h + n_asym * (x - mu)) / (np.pi * ((x - mu) ** 2 + h**2))
    w = special.wofz((x - mu + 1j * h) / (sigma * np.sqrt(2)))
    return (n_sym * w.real + n_asym * w.imag) / (sigma * np.sqrt(2 * np.pi))


def nodes_around(low, high, centre, scale, n_even=200):
    """Gauss-Legendre nodes and weights that resolve a structure of any narrowness."""
    ladder = scale * np.geomspace(0.1, 1e13, 150)
    edges = np.concatenate([np.linspace(low, high, n_even + 1), centre - ladder, centre + ladder])
    edges = np.unique(np.clip(edges, low, high))
    t, w = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + t)).ravel(), (half * w).ravel()


def signal_integral(low, high, m, gamma, n_sym, n_asym, sigma=0.0):
    mu, h = pole(m, gamma)
    x, w = nodes_around(low, high, mu, np.hypot(h, sigma))
    return w @ signal(x, m, gamma, n_sym, n_asym, sigma)


def bin_integrals(density, edges, order=8):
    t, w = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half * (1 + t)
    return (density(x.ravel()).reshape(x.shape) * w * half).sum(axis=1)


def explicit_unsmeared(x, m, gamma, phase, n_signal, background):
    """The paper's squared amplitude."""
    g = np.sqrt(m**2 * (m**2 + gamma**2))
    k = 2 * np.sqrt(2) * m * gamma * g / (np.pi * np.sqrt(m**2 + g))
    resonance = np.sqrt(k * n_signal) * np.exp(1j * phase) / (x**2 - m**2 + 1j * m * gamma)
    return np.abs(np.sqrt(background(x)) + resonance) ** 2


def smeared(density, x, sigma, n=601):
    """Convolve with a Gaussian. The density must be smooth on the scale of 16 sigma / n."""
    if sigma == 0:
        return density(x)
    u = np.linspace(-8, 8, n)
    w = np.exp(-(u**2) / 2)
    return density(np.asarray(x)[:, None] - sigma * u) @ (w / w.sum())


def convolved(density, resolution, x, support, breaks=()):
    """Convolve by adaptive quadrature with a resolution that is normalised on its support."""

    def over_support(function, extra=()):
        edges = np.unique(np.clip([*support, *breaks, *extra], *support))
        pieces = itertools.pairwise(edges)
        return sum(
            integrate.quad(function, a, b, epsabs=1e-12, epsrel=1e-10, limit=200)[0] for a, b in pieces
        )

    area = over_support(resolution)
    return np.array([over_support(lambda u, at=at: resolution(u) * density(at - u)) for at in x]) / area


def explicit(x, m=125.0, gamma=10.0, phase=np.pi, sigma=0.0, b=1e5, r=0.005, tau=200.0):
    """The paper's toy, in events per unit of x."""

    def unsmeared(y):
        return explicit_unsmeared(y, m, gamma, phase, b * r, lambda v: b / tau * np.exp(-v / tau))

    return smeared(unsmeared, x, sigma)


def expected_histogram(window=PAPER_WINDOW, bins=300, **toy):
    edges = np.linspace(*window, bins + 1)
    return bin_integrals(lambda x: explicit(x, **toy), edges, order=4), edges


def explicit_errors(window=PAPER_WINDOW, bins=300, **toy):
    """Errors on (m, gamma) from the Fisher information of the explicit model, with everything floating."""
    truth = {"m": 125.0, "gamma": 10.0, "phase": np.pi, "b": 1e5, "r": 0.005, "tau": 200.0} | toy
    counts, _ = expected_histogram(window, bins, **truth)
    rows = []
    for name in ("m", "gamma", "phase", "b", "r", "tau"):
        step = 1e-4 * {"m": truth["gamma"], "phase": 1.0}.get(name, truth[name])
        up, down = (
            expected_histogram(window, bins, **truth | {name: truth[name] + s})[0] for s in (step, -step)
        )
        rows.append((up - down) / (2 * step))
    jacobian = np.array(rows) / np.sqrt(counts)
    scale = np.linalg.norm(jacobian, axis=1)
    unit = jacobian / scale[:, None]
    return (np.sqrt(np.diag(np.linalg.inv(unit @ unit.T))) / scale)[:2]


def draw(density, window, rng, n=None, cells=20000):
    """Events from a density in events per unit of x; a Poisson number of them unless `n` is given."""
    edges = np.linspace(*window, cells + 1)
    totals = np.concatenate([[0], np.cumsum(density((edges[1:] + edges[:-1]) / 2) * np.diff(edges))])
    n = rng.poisson(totals[-1]) if n is None else n
    return np.interp(rng.uniform(0, totals[-1], n), totals, edges)


def unbinned_fit(channels, window, start, weights=None):
    """Minimise the default model over an exponential. `channels` pairs events with their sigma.

    Parameters are m, gamma, then n_sym, n_asym, background yield and slope for each channel.
    """
    low, high = window

    def log_densities(p):
        logs, expected = [], 0.0
        for (x, sigma), (n_sym, n_asym, events, slope) in zip(
            channels, np.reshape(p[2:], (-1, 4)), strict=True
        ):
            background = events * slope * np.exp(slope * (x - low)) / np.expm1(slope * (high - low))
            logs.append(np.log(np.maximum(background + signal(x, *p[:2], n_sym, n_asym, sigma), 1e-300)))
            expected += events + signal_integral(low, high, *p[:2], n_sym, n_asym, sigma)
        return np.concatenate(logs), expected

    def nll(p):
        logs, expected = log_densities(p)
        return expected - (logs.sum() if weights is None else logs @ weights)

    minuit = iminuit.Minuit(nll, np.array(start, dtype=float))
    minuit.errordef, minuit.tol = 0.5, 1e-3
    minuit.migrad().hesse()
    assert minuit.valid
    return minuit


def crystal_ball(u, mu, sigma, alpha, n, alpha_high=np.inf, n_high=1.0):
    """A Gaussian core with a power-law tail below, and optionally above. It is not normalised."""
    t = (u - mu) / sigma
    for depth, start, power in ((-t, alpha, n), (t, alpha_high, n_high)):
        if depth > start:
            return np.exp(-(start**2) / 2) * (1 + start * (depth - start) / power) ** -power
    return np.exp(-(t**2) / 2)


def dilepton(x, phase=None, m=1000.0, gamma=50.0, n_signal=150.0, events=2e5, low=300.0):
    """A spectrum that falls as x^-4.5, with a resonance if a phase is given. Each event is smeared by 2%."""

    def background(y):
        return events * 3.5 / low * (y / low) ** -4.5

    u = np.linspace(-8, 8, 201)
    w = np.exp(-(u**2) / 2)
    true = np.asarray(x)[:, None] / (1 + 0.02 * u)
    density = (
        background(true) if phase is None else explicit_unsmeared(true, m, gamma, phase, n_signal, background)
    )
    return (density / (1 + 0.02 * u)) @ (w / w.sum())


def points_fit(x, y, covariance, degree, start, widths=0.0, sigma=0.0):
    """Fit the default model over a polynomial. Return Minuit, and the Gauss-Newton errors."""
    t, w = np.polynomial.legendre.leggauss(16)
    at = x[:, None] + np.broadcast_to(widths, x.shape)[:, None] * t / 2
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))

    def pulls(p):
        model = signal(at, *p[:4], sigma) + np.polynomial.polynomial.polyval(
            (at - x.mean()) / np.ptp(x), p[4:]
        )
        return whitening @ (model @ w / 2 - y)

    found = optimize.least_squares(pulls, [*start, y.mean(), *[0.0] * degree], x_scale="jac", jac="3-point")
    linearised = np.linalg.inv(found.jac.T @ found.jac)

    def nll(p):
        return np.sum(pulls(p) ** 2) / 2

    minuit = iminuit.Minuit(nll, found.x)
    minuit.errordef, minuit.errors, minuit.strategy = 0.5, np.sqrt(np.diag(linearised)), 2
    assert minuit.migrad().valid
    minuit.errors = hessian_errors(nll, np.array(minuit.values), linearised)
    return minuit, np.sqrt(np.diag(linearised))


def hessian_errors(nll, minimum, rough_covariance, step=1e-3):
    """Return the errors from the Hessian of `nll`, by central differences along uncorrelated directions.

    Minuit's HESSE steps along the parameters. Where they are strongly correlated, its errors are off by over
    1%, and differ between processors. The `step` is in standard deviations of the `rough_covariance`.
    """
    steps = step * np.linalg.cholesky(rough_covariance)  # (parameters, directions)

    def second_difference(a, b):
        return (nll(minimum + a + b) - nll(minimum + a - b) - nll(minimum - a + b) + nll(minimum - a - b)) / 4

    hessian = [[second_difference(a, b) for b in steps.T] for a in steps.T]
    return np.sqrt(np.diag(steps @ np.linalg.solve(hessian, steps.T)))


class BinnedProfile:
    """Poisson likelihood of a peak over a flat background, in (gamma, m, n_sym, n_asym, background, sigma).

    Sigma is fixed, or has a Gaussian constraint of the width `sigma_error`.
    """

    def __init__(self, edges, sigma, sigma_error=None):
        self.edges, self.sigma, self.sigma_error = edges, sigma, sigma_error

    def expected(self, p):
        return bin_integrals(
            lambda x: p[4] / np.ptp(self.edges) + signal(x, p[1], *p[[0, 2, 3]], p[5]), self.edges, 4
        )

    def fit(self, counts, start, gamma=None, observed_sigma=None):
        def nll(p):
            pull = (p[5] - (observed_sigma or self.sigma)) / (self.sigma_error or 1)
            return special.kl_div(counts, np.maximum(self.expected(p), 1e-9)).sum() + pull**2 / 2

        minuit = iminuit.Minuit(nll, np.array(start, dtype=float))
        minuit.errordef, minuit.tol, minuit.limits[0], minuit.fixed[5] = (
            0.5,
            0.01,
            (0, None),
            not self.sigma_error,
        )
        if gamma is not None:
            minuit.values[0], minuit.fixed[0] = gamma, True
        return minuit.migrad()

    def cls_limits(self, counts, start, cl=0.95):
        """Observed and expected limits, by Cowan, Cranmer, Gross and Vitells (2011) for q-tilde."""
        best, zero = self.fit(counts, start), self.fit(counts, start, 0.0)
        asimov = self.expected(np.array(zero.values))

        def q_asimov(gamma):
            return 2 * self.fit(asimov, zero.values, gamma, zero.values[5]).fval

        def observed(gamma):
            q, qa = max(2 * (self.fit(counts, best.values, gamma).fval - best.fval), 0), q_asimov(gamma)
            z = np.sqrt(q) if q <= qa else (q + qa) / (2 * np.sqrt(qa))
            return special.ndtr(-z) / special.ndtr(np.sqrt(qa) - z) - (1 - cl)

        def band(n):
            root = special.ndtri(1 - (1 - cl) * special.ndtr(n)) + n
            return optimize.brentq(lambda gamma: np.sqrt(q_asimov(gamma)) - root, 0.01, 4, rtol=1e-3)

        return optimize.brentq(observed, best.values[0] + 0.01, 4, rtol=1e-3), [band(n) for n in range(-2, 3)]


def local_q(x, window, m, gamma, sigma, start):
    """Twice the log-likelihood that free amplitudes gain over an exponential, at one mass and width."""
    low, high = window
    shapes = [signal(x, m, gamma, *unit, sigma) for unit in ((1, 0), (0, 1))]
    areas = [signal_integral(low, high, m, gamma, *unit, sigma) for unit in ((1, 0), (0, 1))]

    def nll(p):
        background = p[2] * p[3] * np.exp(p[3] * (x - low)) / np.expm1(p[3] * (high - low))
        return p[2] + p[:2] @ areas - np.log(np.maximum(background + p[:2] @ shapes, 1e-300)).sum()

    minuit = iminuit.Minuit(nll, np.array([0, 0, x.size, start], dtype=float))
    minuit.errordef, minuit.tol, minuit.errors[:2], minuit.fixed[:2] = 0.5, 1e-3, 10, True
    null, minuit.fixed = minuit.migrad().fval, False
    return 2 * (null - minuit.migrad().fval)


def histogram_fit(counts, edges, sigma, start, *, chi2=False):
    """Fit bins as `unbinned_fit` does one channel: by Poisson likelihood, or with errors from the counts."""
    low, high = edges[[0, -1]]

    def cost(p):
        background = p[4] * np.diff(np.exp(p[5] * (edges - low))) / np.expm1(p[5] * (high - low))
        expected = np.maximum(background + bin_integrals(lambda x: signal(x, *p[:4], sigma), edges), 1e-9)
        return np.sum((counts - expected) ** 2 / (2 * counts) if chi2 else special.kl_div(counts, expected))

    minuit = iminuit.Minuit(cost, np.array(start, dtype=float))
    minuit.errordef, minuit.tol = 0.5, 1e-3
    assert minuit.migrad().hesse().valid
    return minuit


def sweighted(rng, n_signal=3000, n_background=10_000, window=(100, 150), slope=0.0):
    """A peak at 125, 2 wide and smeared by 1, with the sWeights that take a background away from under it."""
    peak = 125 + rng.standard_cauchy(size := rng.poisson(n_signal)) + rng.normal(0, 1, size)
    peak = peak[(peak > window[0]) & (peak < window[1])]
    other = draw(lambda x: np.exp(slope * (x - window[0])), window, rng, n=rng.poisson(n_background))
    y = np.append(rng.normal(0, 1, peak.size), rng.uniform(-5, 5, other.size))
    shapes = np.array([np.exp(-(y**2) / 2) / np.sqrt(2 * np.pi), np.full(y.size, 0.1)])
    yields = np.array([peak.size, other.size], float)
    for _ in range(100):
        yields *= (shapes / (yields @ shapes)).sum(axis=1)
    shares = shapes / (yields @ shapes)
    return np.append(peak, other), np.linalg.solve(shares @ shares.T, shares)[0]


def poles_fit(counts, edges, sigma, degree, start, log=False):
    """Fit poles with their envelope over the exponential of a polynomial, by Minuit.

    `start` has m, gamma, n_sym and n_asym for each pole. Legendre coefficients follow them: with plain powers
    of a high degree, Hesse's errors would be noise.
    """
    size, centres = len(start), (edges[1:] + edges[:-1]) / 2
    u, w = np.polynomial.hermite_e.hermegauss(24 if sigma else 1)

    def t(x):
        x, (low, high) = (np.log(each) if log else each for each in (x, edges[[0, -1]]))
        return (2 * x - low - high) / (high - low)

    def expected(p):
        def background(x):
            return np.exp(np.polynomial.legendre.legval(t(x), p[size:]))

        def density(x):
            true = x[..., None] - sigma * u
            poles = (
                signal(true, *each) * np.sqrt(background(true) / background(each[0]))
                for each in np.reshape(p[:size], (-1, 4))
            )
            return background(x) + sum(poles, 0 * true) @ w / w.sum()

        return bin_integrals(density, edges, order=3)

    def pulls(p):
        mean = np.maximum(expected(p), 1e-9)
        return np.sign(counts - mean) * np.sqrt(2 * np.abs(special.kl_div(counts, mean)))

    smooth = np.polynomial.legendre.legfit(t(centres), np.log(counts / np.diff(edges)), degree)
    found = optimize.least_squares(pulls, [*start, *smooth], x_scale="jac")
    minuit = iminuit.Minuit(lambda p: np.sum(pulls(p) ** 2) / 2, found.x)
    minuit.errordef, minuit.errors = 0.5, np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    assert minuit.migrad().hesse().valid
    return minuit


def coherent(x, resonances, background):
    """The square of amplitudes that add. A resonance is a mass, a width, a relative height and a phase."""
    waves = (
        size * np.exp(1j * phase) * m * g / (x**2 - m**2 + 1j * m * g) for m, g, size, phase in resonances
    )
    return background(x) * np.abs(1 + sum(waves)) ** 2


def turn_on(x):
    """A background on the paper's window that is no exponential of a polynomial."""
    return 4e7 * (1 - np.exp(-(x - 30) / 25)) / x**2


def radiated(born, energy, features=(), gev=1.0):
    """Fold with Kuraev and Fadin's radiator by quadrature. `features` are pairs of mass and extent."""
    alpha = 1 / 137.035999 / np.pi
    big = 2 * np.log(energy * gev / 0.51099895e-3)
    beta = 2 * alpha * (big - 1)
    soft = 1 + alpha * (np.pi**2 / 3 - 0.5) + 0.75 * beta - beta**2 / 24 * (big / 3 + 2 * np.pi**2 - 37 / 4)

    def integrand(log):
        x = np.exp(log)
        second = -4 * (2 - x) * log - (1 + 3 * (1 - x) ** 2) * np.log1p(-x) / x - 6 + x
        weight = beta * x**beta * soft - x * beta * (1 - x / 2) + x * beta**2 / 8 * second
        return weight * born(energy * np.sqrt(1 - x), np.sqrt(1 - x))

    shares = [
        1 - ((m + k * extent) / energy) ** 2 for m, extent in features for k in (-20, -4, -1, 0, 1, 4, 20)
    ]
    breaks = [-20, -10, -3, *(np.log(each) for each in shares if 1e-14 < each < 1)]
    return integrate.quad(integrand, -35, 0, points=breaks, limit=400)[0] + soft * np.exp(-35 * beta) * born(
        energy, 1.0
    )


def visible(x, m, gamma, n_sym, n_asym, sigma=0.0, gev=1.0):
    """The signal, radiated and then smeared. A spread of the beams is smaller by the energy that is left."""
    return np.array(
        [
            radiated(
                lambda at, left, s=s: signal(at, m, gamma, n_sym, n_asym, s * left),
                each,
                [(m, np.hypot(gamma, s))],
                gev,
            )
            for each, s in np.broadcast(x, sigma)
        ]
    )


def chances(true, edges, cdf):
    """The chance of each true mass to be seen in each bin. `cdf` takes a residual and a true mass."""
    return np.diff(cdf(np.asarray(edges)[:, None] - true, true), axis=0)


def gaussian_cdf(sigma):
    return lambda residual, true: special.ndtr(residual / (sigma(true) if callable(sigma) else sigma))


def folded(density, span, edges, cdf, centre, scale):
    """Expected counts, with each true mass within a span smeared by itself."""
    true, weights = nodes_around(*span, centre, scale, n_even=400)
    return chances(true, edges, cdf) @ (weights * density(true))


def after_final_radiation(density, x, mass_in_leptons):
    """A density of lepton pairs after they have radiated, by quadrature over the share that is lost."""
    beta = 2 / (137.035999 * np.pi) * (2 * np.log(mass_in_leptons) - 1)

    def integrand(v):
        u = v ** (1 / beta)
        stretch = (1 - u) ** -0.5
        return density(x * stretch) * stretch * (1 + 0.75 * beta - (1 - u / 2) * u ** (1 - beta))

    return integrate.quad_vec(integrand, 0, 1 - 1e-12, epsrel=1e-8, points=np.linspace(0.3, 0.99, 70))[0]


def phase_space(x, m1, m2, orbital):
    kallen = x**4 + m1**4 + m2**4 - 2 * (x**2 * m1**2 + x**2 * m2**2 + m1**2 * m2**2)
    return np.where(x > m1 + m2, np.sqrt(np.abs(kallen)) / (2 * x), 0) ** (2 * orbital + 1) / x
