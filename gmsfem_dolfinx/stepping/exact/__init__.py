"""Integration in time with no error of steps, for data that are polynomials between levels."""
