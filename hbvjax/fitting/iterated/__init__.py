"""Maximising a likelihood that a particle filter estimates."""
