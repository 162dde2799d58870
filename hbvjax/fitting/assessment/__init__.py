"""Judging a fit: identifiability, other optima and residuals."""
