"""Times as people write them: numbers, dates, and periods from a week to many years."""
