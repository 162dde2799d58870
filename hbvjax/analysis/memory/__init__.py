"""The theory of equilibria under delays and under fractional orders."""
