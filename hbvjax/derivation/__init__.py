"""The algebra of a paper, derived by SymPy and checked against the numbers before it is shown."""
