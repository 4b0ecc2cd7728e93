"""Every form of the `resolution` argument, read into one type."""
