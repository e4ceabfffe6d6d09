# conda env create -f environment.yml && conda activate gmsfem && make install
name: gmsfem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - pip
  - make
  # The finite element stack
  - c-compiler
  - fenics-dolfinx=0.11
  - mpi4py
  - mpich
  - petsc=*=real*
  - petsc4py
  - slepc4py
  # The dependencies in pyproject.toml
  - charset-normalizer
  - h5py>=3.12
  - imagecodecs
  - matplotlib
  - meshio
  - llvmlite
  - numba>=0.60
  - numpy>=2
  - openpyxl
  - pillow
  - psutil
  - pydantic>=2.5
  - pyvista>=0.47
  - pyogrio
  - rasterio
  - shapely
  - rich
  - scipy>=1.13
  - threadpoolctl
  - tifffile
  - vtk
  # conda-forge may lack these, or have only older ones
  - pip:
      - cyclopts>=5
      - resfo
