"""What a fit leaves open: intervals, draws, projections and held-out checks."""
