"""The uncertainty of a fit: intervals, draws, projections and held-out checks."""
