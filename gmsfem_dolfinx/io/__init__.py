"""Files in and out."""

from .linking import load_h5py

load_h5py()
