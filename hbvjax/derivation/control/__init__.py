"""Deriving Pontryagin's conditions, and checking them against autodiff."""
