"""The [fit] table of a model file, and the problem that it states."""
