"""The greatest value of a quantity so far, and its time."""
