"""The model, its flows, expressions in it, and the errors that everything else raises."""
