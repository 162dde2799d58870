"""The back end for fractional differential equations."""
