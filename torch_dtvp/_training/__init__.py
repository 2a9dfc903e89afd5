"""Fit a layer to the user's data."""
