"""Profiles and projections of a fit by particle filter."""
