"""Results as formulae, found by SymPy and checked against the numbers."""
