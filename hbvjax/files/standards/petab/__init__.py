"""PEtab version 1, read by translating it to the keys of a model file."""
