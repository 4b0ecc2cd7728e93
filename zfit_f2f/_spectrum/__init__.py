"""A whole spectrum: counting its resonances, choosing its background, and errors that allow for both."""
