"""Load h5py so that it keeps to its own HDF5 library.

`dolfinx.fem.petsc` makes the symbols of PETSc, and so of PETSc's HDF5, global. An h5py wheel that
is loaded afterwards would bind to those in place of the version that it brings, and fail.
"""

import os
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType


def load_h5py() -> ModuleType:
    """Import h5py; later imports then find it loaded."""
    spec, flags = find_spec("h5py"), sys.getdlopenflags()
    if spec and spec.origin and Path(spec.origin).parent.with_name("h5py.libs").is_dir():
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module("h5py")
    finally:
        sys.setdlopenflags(flags)
