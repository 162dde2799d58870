"""Running an optimiser on a problem: the choice of solver, the record, and the best point."""
