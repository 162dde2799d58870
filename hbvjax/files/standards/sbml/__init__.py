"""SBML import and export, by way of the keys of a model file."""
