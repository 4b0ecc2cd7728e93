"""The package's warning class."""


class F2FWarning(UserWarning):
    """A doubt about a result. The result keeps the same sentence in its `warnings`."""
