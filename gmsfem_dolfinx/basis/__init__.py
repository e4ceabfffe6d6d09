"""Neighborhoods, partitions of unity and local spectral problems: the columns of R."""
