"""Whether `fit_spectrum` counts and measures the resonances of random spectra."""
