"""MODFLOW's arrays, alone or in a package file."""

from .arrays import looks_like, read

__all__ = ["looks_like", "read"]
