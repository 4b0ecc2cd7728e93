"""What can be said against a fit."""
