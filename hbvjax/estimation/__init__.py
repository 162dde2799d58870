"""Fitting a model to data, and what the data leave undetermined."""
