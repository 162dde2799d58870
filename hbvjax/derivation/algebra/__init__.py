"""General algebra on SymPy: abbreviations, factoring and elimination."""
