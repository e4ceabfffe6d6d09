"""Vectors, matrices and linear solvers. Nothing here knows what they stand for."""
