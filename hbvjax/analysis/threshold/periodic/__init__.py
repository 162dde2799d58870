"""R0 of a model whose rates and events repeat."""
