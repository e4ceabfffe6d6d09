"""The clock of a problem, and what its data do in time."""
