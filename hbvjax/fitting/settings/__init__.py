"""What the user chose: the free parameters, their priors, and each series' observation model."""
