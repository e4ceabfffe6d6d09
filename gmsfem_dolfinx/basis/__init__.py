"""Bases: the columns of R, the methods that make them, and their matrices."""
