"""Deriving the disease-free state, F and V, R0 and its indices."""
