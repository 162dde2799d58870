"""SBML in and out, by way of the keys of a model file."""
