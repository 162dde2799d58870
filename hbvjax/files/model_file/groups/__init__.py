"""A model file's groups: their names, their values, and the one indexed system that is shown."""
