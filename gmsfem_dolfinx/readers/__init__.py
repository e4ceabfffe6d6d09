"""Readers of users' fields, rate tables and meshes. Serial; bad input raises `InputError`."""

from .cache import forget
from .field import FieldFile, read_field
from .linking import load_h5py
from .meshes.mesh import MeshFile, read_mesh
from .sheets.rates import is_time_table, read_table
from .text import read_text

load_h5py()

__all__ = [
    "FieldFile",
    "MeshFile",
    "forget",
    "is_time_table",
    "read_field",
    "read_mesh",
    "read_table",
    "read_text",
]
