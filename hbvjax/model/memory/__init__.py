"""What makes a model depend on its past: delays, and fractional derivatives."""
