"""The effective diffusivity of FiberForm, a carbon-fibre insulator, from a micro-CT scan.

Aim: go from a TIFF stack to a material property with `gmsfem effective`. Along each axis it solves

    −div(grad u) = 0 in the pores,    u = 1 and u = 0 on two opposite sides,    all else closed.

In a cube of side L that takes the inflow J, the effective diffusivity is D = J / L, as a share of
that in free space. It cannot exceed the porosity, which is Wiener's upper bound.

    mpirun -n 2 python demos/fiberform.py [--crop 40]
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
from common import COMM, DEMOS, data_file, save
from matplotlib.figure import Figure

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.cli import main

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument(
    "--crop",
    type=int,
    default=100,
    choices=range(10, 101),
    metavar="10..100",
    help="use a corner of so many voxels a side",
)
side, folder = parser.parse_args().crop, Path("results/fiberform").resolve()
scan = data_file("microct/100_fiberform.tif")
grey = gms.read_field(scan).values[:side, :side, :side]
if side < 100:
    scan = folder / "corner.npy"
    if COMM.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        np.save(scan, grey)

flags = f"--set=equation.kappa.file={json.dumps(str(scan), ensure_ascii=False)}", f"--out={folder}"
if status := main(["effective", str(DEMOS / "fiberform.toml"), *flags]):
    sys.exit(status)
found = json.loads((folder / "effective.json").read_text())
numbers = {"porosity": found["active_fraction"], "diffusivity": np.diag(found["tensor"]).tolist()}

figure = Figure((10, 4.5), layout="constrained")
left, right = figure.subplots(1, 2)
left.imshow(grey[side // 2] <= 89, cmap="gray", origin="lower", extent=(0, side, 0, side))
left.set(title=f"The fibres at z = {side // 2}, in black", xlabel="x", ylabel="y")
right.bar_label(right.bar([*"xyz"], numbers["diffusivity"]), fmt="%.3f")
right.axhline(numbers["porosity"], color="k", linestyle=":", label="the porosity")
right.set(title="Effective diffusivity along each axis", ylim=(0, 1))
right.legend()
save("fiberform", figure, numbers, "FiberForm scan from NASA's PuMA")
