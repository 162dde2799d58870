"""Equilibria, R0, sensitivity, bifurcation and stability, for any model."""
