"""The tables of a model file that pose a problem: of control, or of projection."""
