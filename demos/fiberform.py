"""The effective diffusivity of FiberForm, a carbon-fibre insulator, from a micro-CT scan.

Aim: go from a TIFF stack to a material property, by a steady solve in the pores alone.

    −div(grad u) = 0 in the pores,    u = 1 at xmin,    u = 0 at xmax,    all else closed.

In a cube of side L that takes the inflow J, the effective diffusivity is D = J / L, as a share of
that in free space. J is also the energy of u, which the solution minimizes. So the D of any
conforming grid lies above the exact one.

    mpirun -n 2 python demos/fiberform.py [--crop 40]
"""

import argparse

import numpy as np
from common import COMM, data_file, on_lattice, save, say
from matplotlib.figure import Figure

import gmsfem_dolfinx as gms

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument(
    "--crop",
    type=int,
    default=100,
    choices=range(10, 101),
    metavar="10..100",
    help="use a corner of so many voxels a side",
)
side = parser.parse_args().crop

# Grey values up to 89 are pore. Cells where κ is 0 leave the mesh.
scan = gms.read_field(data_file("microct/100_fiberform.tif"), threshold=89, values={0: 1.0, 1: 0.0})
pores = scan.values[:side, :side, :side]
cube = (side,) * 3
problem = gms.Problem(
    gms.box_mesh(COMM, cube, cube),
    kappa=pores,
    boundary={"xmin": gms.Dirichlet(1.0), "xmax": gms.Dirichlet(0.0)},
)
# One steady state takes a single fine solve, so the default method is the fine solve itself.
solution = gms.solve(problem)

numbers = {
    "porosity": pores.mean(),
    "diffusivity": solution.inflow["xmin"][-1] / side,
    "fine_dofs": solution.fine_dofs,
}
say(
    "{fine_dofs:,} unknowns; porosity {porosity:.3f}\n"
    "Effective diffusivity: {diffusivity:.5f}".format(**numbers)
)

# The fibres show best in what they add to the straight drop of an empty cube.
middle = side // 2
u = on_lattice(solution.u, cube, cube)[middle]
u = (u[1:, 1:] + u[1:, :-1] + u[:-1, 1:] + u[:-1, :-1]) / 4
u[pores[middle] == 0] = np.nan
bend = u - (1 - (np.arange(side) + 0.5) / side)
most = np.nanmax(abs(bend))
figure = Figure((10, 4.5), layout="compressed")
left, right = figure.subplots(1, 2, subplot_kw={"facecolor": "0.6", "xlabel": "x", "ylabel": "y"})
box = {"origin": "lower", "extent": (0, side, 0, side)}
figure.colorbar(left.imshow(u, cmap="inferno", vmin=0, vmax=1, **box))
figure.colorbar(right.imshow(bend, cmap="RdBu_r", vmin=-most, vmax=most, **box))
left.set_title(f"u at z = {middle}; fibres in grey")
right.set_title("u − (1 − x/L)")
save("fiberform", figure, numbers, "FiberForm scan from NASA's PuMA")
