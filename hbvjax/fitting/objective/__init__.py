"""The function that is minimised, with its coordinates, constraints and derivatives."""
