"""Past its stated limits the library refuses at once, and within a cap on memory."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.tensorflow

PROGRAM = """
import resource, sys
import numpy as np
import zfit_f2f as f2f
import zfit

window = (50, 200)
x = np.random.default_rng(0).uniform(*window, 1000)
flat = f2f.SmoothBackground(window, 0)
signal = f2f.FourierEffectiveSignal(125, 1, 10, 0, window, resolution=1)
signal.ext_pdf(x)
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 2**30, held + 2**30))

calls = {
    "n_modes must be between": [
        lambda: signal.coefficients(10**9),
        lambda: f2f.PublishedEffectiveSignal(125, 1, 1, 0, window, c0=0, n_modes=10**9),
        lambda: f2f.fourier_coefficients(x, window, 10**6),
        lambda: f2f.fit_coefficients(x, flat, n_modes=10**6),
    ],
    "limit on their ratio": [
        lambda: f2f.FourierEffectiveSignal(125, 0, 1, 0, window, resolution=1e-12),
        lambda: f2f.fit(x, flat, resolution=1e-12),
        lambda: f2f.scan(x, flat, [125], [1e-12]),
    ],
    "Define it on a narrower space": [
        lambda: f2f.fit(x, flat, resolution=zfit.pdf.Gauss(0, 1e-2, zfit.Space("r", -50, 50)))
    ],
    "the limit is": [lambda: f2f.scan(x, flat, np.linspace(60, 190, 10**5), np.ones(10**5))],
    "limit on their product": [lambda: f2f.scan(x, flat, np.linspace(60, 190, 19000), [1e-6])],
    "degree must be between": [lambda: f2f.SmoothBackground(window, 10**6)],
    "n_toys must be between": [lambda: f2f.toy_study(flat, flat, 10**12)],
    "events in a toy": [lambda: f2f.toy_study(f2f.SmoothBackground(window, 0, extended=1e12), flat, 1)],
    "x must hold between": [lambda: f2f.fit_cross_section(np.arange(1e6), np.ones(10**6), 1.0)],
}
for message, group in calls.items():
    for call in group:
        try:
            call()
        except ValueError as error:
            assert message in str(error), error
        else:
            sys.exit(f"not refused: {message}")

# At the limits themselves, the job fits under the same cap.
assert np.isfinite(signal.coefficients(100_000)).all()
assert np.isfinite(f2f.fourier_coefficients(x, window, 4000).covariance).all()
narrow = f2f.FourierEffectiveSignal(125, 0, 1, 0, window, resolution=1e-7)
assert abs(narrow.ext_pdf([125.0])[0] * 1e-7 * (2 * np.pi) ** 0.5 - 1) < 1e-6
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_limits_under_a_cap_on_memory():
    finished = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr[-2000:]
