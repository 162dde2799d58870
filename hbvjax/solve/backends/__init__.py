"""The back ends, each of which solves one kind of equation, and the choice among them."""
