"""`fit_loss`: the fit of a likelihood that the caller has composed."""
