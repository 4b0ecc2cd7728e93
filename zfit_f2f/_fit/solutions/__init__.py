"""The yields and phases behind a fitted spectrum."""
