"""Running draws on under scenarios, and judging those by their economics and targets."""
