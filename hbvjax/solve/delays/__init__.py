"""The back end for delay differential equations."""
