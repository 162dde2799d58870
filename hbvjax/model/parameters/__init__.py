"""Parameters: their names inside a model's fields, their valid ranges, and series in time."""
