"""A model's structure, derived once from its flows: transfers, populations, counters, totals."""
