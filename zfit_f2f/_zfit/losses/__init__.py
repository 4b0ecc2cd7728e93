"""A caller's zfit loss, checked and taken apart, so that our solver can minimise it.

Start at `reading.py`, whose `read_loss` checks a loss and splits it into its data and a `ParsedLoss`.

* `parsed.py`: the models, parameters and constraints, which also make Asimov data and toys.
* `auxiliary.py`: constraints whose observations a toy can draw anew.
* `quadrature.py`: the points at which Asimov data and toys count events.
* `custom.py`: a loss that computes a value of its own, and so must be called as it is.
* `objective.py`: a parsed loss with one data set, as a function to minimise.
"""
