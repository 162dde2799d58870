"""Data files as people keep them, read into tables."""
