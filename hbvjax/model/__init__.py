"""A model: its compartments, parameters and flows, and what is read from them."""
