"""Solving with events and switches that must be located, each member with its own steps."""
