"""Fit one model to a user's own measurements."""
