"""Tables of data on a model's clock."""
