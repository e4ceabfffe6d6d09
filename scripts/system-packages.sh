#!/usr/bin/env bash
# What the full test suite needs on Debian or Ubuntu. Run as root.
set -euo pipefail

packages=(
    make gcc libc6-dev              # DOLFINx compiles its forms
    libegl1 libgl1 libgl1-mesa-dri  # pyvista draws without a display
    libegl-mesa0 libxrender1
    libglu1-mesa libxcursor1        # Gmsh writes meshes for tests
    libxft2 libxinerama1 libgomp1
    paraview python3-paraview       # pvpython reads our XDMF in a test
    chromium fonts-dejavu-core git  # a test reads the site, and another clones the repository
)

missing=()
for package in "${packages[@]}"; do
    status=$(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null || true)
    [ "$status" = installed ] || missing+=("$package")
done

if [ ${#missing[@]} -gt 0 ]; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
fi
