"""How a model depends on time, and where its rates jump, read from the program that JAX traces."""
