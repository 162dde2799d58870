"""The optimisers, one to a file, and the objective that they all see."""
