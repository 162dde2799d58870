"""Equilibria, their local stability, and their branches along a parameter."""
