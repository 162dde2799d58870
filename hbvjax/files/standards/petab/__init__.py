"""PEtab version 1, by way of the keys of a model file."""
