"""The integration of one tile: its clock, steps, step control and derivatives."""
