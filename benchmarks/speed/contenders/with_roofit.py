"""The explicit model in RooFit, smeared by RooFFTConvPdf, with Migrad and Hesse from the true values."""

import time

import numpy as np

from benchmarks.speed.contenders.harness import N_TOYS, SIGMA, WINDOW, run

began = time.perf_counter()
import ROOT  # noqa: E402

ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.ERROR)
IMPORT_SECONDS = time.perf_counter() - began

x = ROOT.RooRealVar("x", "x", *WINDOW)
x.setBins(300)
x.setBins(2048, "cache")
START = {
    "m": (125, 60, 190),
    "g": (10, 0.5, 50),
    "d": (3.14, -7, 10),
    "r": (0.005, 0, 0.1),
    "tau": (200, 50, 1000),
}
params = {name: ROOT.RooRealVar(name, name, *numbers) for name, numbers in START.items()}
size = ROOT.RooRealVar("n", "n", 1e4, 0, 1e8)
# The square of sqrt(exp(-x/tau)/tau) + sqrt(k r) exp(i d) / (x^2 - m^2 + i m g), with k for a
# narrow resonance.
FORMULA = (
    "exp(-x/tau)/tau + (2*m*m*g*r/pi + 2*sqrt(2*m*m*g*r/pi*exp(-x/tau)/tau)*((x*x-m*m)*cos(d)+m*g*sin(d)))"
    " / ((x*x-m*m)*(x*x-m*m)+m*m*g*g)"
)
true = ROOT.RooGenericPdf("true", FORMULA.replace("pi", "3.141592653589793"), [x, *params.values()])
gauss = ROOT.RooGaussian("gauss", "gauss", x, ROOT.RooFit.RooConst(0), ROOT.RooFit.RooConst(SIGMA))
smeared = ROOT.RooFFTConvPdf("smeared", "smeared", x, true, gauss)
smeared.setBufferFraction(0.3)
model = ROOT.RooExtendPdf("model", "model", smeared, size)


def reset(events: float) -> None:
    """Go back to the start values."""
    for name, (value, *_) in START.items():
        params[name].setVal(value)
        params[name].setError(0.1 * (value if name != "m" else 10))
    size.setVal(events)
    size.setError(events**0.5)


def minimise(data: object, **options: object) -> list[float]:
    """Run Migrad and Hesse."""
    model.fitTo(data, PrintLevel=-1, PrintEvalErrors=-1, **options)
    return [number for name in ("m", "g") for number in (params[name].getVal(), params[name].getError())]


def fit(events: np.ndarray) -> list[float]:
    """Fit the events."""
    reset(events.size)
    return minimise(ROOT.RooDataSet.from_numpy({"x": events}, [x]), Offset=True)


def binned(events: np.ndarray) -> list[float]:
    """Fit the events in 300 bins."""
    reset(events.size)
    counts, edges = np.histogram(events, 300, WINDOW)
    return minimise(
        ROOT.RooDataHist.from_numpy(counts.astype(float), [x], bins=[edges.size - 1], ranges=[WINDOW]),
        Offset=True,
    )


def toys(events: np.ndarray) -> list[float]:
    """Draw and fit toys of the same size."""
    for _ in range(N_TOYS):
        reset(events.size)
        minimise(model.generate({x}, Extended=True))
    return []


if __name__ == "__main__":
    run({"fit": fit, "binned": binned, "toys": toys}, IMPORT_SECONDS)
