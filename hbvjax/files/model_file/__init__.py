"""Model files, from their text to a model and its problems."""
