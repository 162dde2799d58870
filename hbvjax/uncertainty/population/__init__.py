"""The uncertainty of a fit with random effects."""
