"""What a run leaves on disk: fields, histories, the summary, checkpoints, bases and pictures."""

from .. import readers  # noqa: F401  (it loads h5py so that PETSc's HDF5 does not get in the way)
