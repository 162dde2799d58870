"""The disease-free state, the next-generation matrix and R0."""
