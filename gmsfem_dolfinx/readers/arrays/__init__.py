"""Binary files of arrays: NumPy, HDF5, netCDF, MATLAB, VTK and raw voxels."""
