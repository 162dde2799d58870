"""Runs of a model with chance: as a jump process, or with noise."""
