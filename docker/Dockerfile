# From the top folder: docker build -f docker/Dockerfile -t gmsfem .
FROM ghcr.io/fenics/dolfinx/dolfinx:v0.11.0

# Mesa lets pyvista draw without a display. Versions follow the base image's distribution.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        libegl-mesa0 libegl1 libgl1 libgl1-mesa-dri libxrender1 make \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/gmsfem
COPY pyproject.toml README.md LICENSE ./
COPY gmsfem_dolfinx gmsfem_dolfinx
# pyproject.toml gives the versions.
# hadolint ignore=DL3013
RUN python3 -m pip install --no-cache-dir ".[formats]"

# Outside the sources, so that the warm-up compiles the kernels of the installed copy.
WORKDIR /data
RUN python3 -c "import gmsfem_dolfinx.simulation"

CMD ["gmsfem", "--help"]
