"""Model files, data tables and saved results."""
