"""Errors, warnings and results: what every other layer shares."""
