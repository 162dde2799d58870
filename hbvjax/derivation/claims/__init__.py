"""An author's own formulae, tried against the model's numbers."""
