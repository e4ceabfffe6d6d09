"""The pumping test at Oude Korendijk, against Theis's solution and the field data.

Aim: bring your own DOLFINx mesh, here a graded one, and read drawdowns off probes.

    S du/dt − div(T grad u) = −Q δ(well),    u = 0 at t = 0.

u is the change of head. In an aquifer without bounds, the drawdown at a distance r is

    −u = Q / (4πT) · E₁(r² S / (4Tt)).

    python demos/theis.py
"""

import numpy as np
from common import COMM, data_file, save, say
from dolfinx.mesh import CellType, create_unit_square
from matplotlib.figure import Figure
from scipy.special import exp1

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.readers import read_table

# Metres and minutes. The aquifer is 7 m thick.
Q, T, S = 788 / 1440, 66.086 * 7 / 1440, 2.541e-5 * 7
RADII, MINUTES = (30, 90), (0.1, 1, 10, 100, 830)
END = 845
measured = {r: read_table(data_file(f"theis/piezometer_h{r}.txt")) for r in RADII}

# By symmetry a quadrant will do, with a quarter of the rate. Its cells grow from 1 m at the well,
# and its far sides lie where the drawdown stays negligible.
mesh = create_unit_square(COMM, 128, 128, CellType.quadrilateral)
mesh.geometry.x[:] = 6000 * np.sinh(6.5 * mesh.geometry.x) / np.sinh(6.5)
problem = gms.Problem(
    mesh,
    kappa=T,
    storage=S,
    boundary={"xmax": gms.Dirichlet(0.0), "ymax": gms.Dirichlet(0.0)},
    wells=[gms.Well("pump", at=(0, 0), rate=-Q / 4)],
    probes={f"{r} m": (r, 0) for r in RADII},
)
# On so small a mesh the default would be the fine solve, so this asks for a basis.
basis = gms.build_basis(problem, method="global")
# The record starts at 0.1 min, so the tolerances have to hold from then on.
solution = gms.solve(problem, basis, end=END, accurate_from=0.1)


def drawdown(r, t):
    return -np.interp(t, solution.times, solution.probes[f"{r} m"])


def theis(r, t):
    return Q / (4 * np.pi * T) * exp1(r**2 * S / (4 * T * t))


say(f"{solution.coarse_dofs} coarse and {solution.fine_dofs} fine unknowns")
say(f"{solution.steps} time levels")
say(f"{'r (m)':>6}{'t (min)':>9}{'multiscale':>12}{'Theis':>9}{'off by':>9}")
for r in RADII:
    # After 0.1 min, the drawdown at 90 m is still under a micrometre.
    for t in MINUTES[r > 30 :]:
        ours, exact = drawdown(r, t), theis(r, t)
        say(f"{r:6}{t:9}{ours:12.4f}{exact:9.4f}{ours / exact - 1:+9.2%}")
misfit = np.concatenate([drawdown(r, t) + head for r, (t, head) in measured.items()])
numbers = {
    "drawdown": {r: drawdown(r, MINUTES).tolist() for r in RADII},
    "rmse": np.sqrt(np.mean(misfit**2)),
    "steps": solution.steps,
    "coarse_dofs": solution.coarse_dofs,
    "fine_dofs": solution.fine_dofs,
}
say(f"Root mean square misfit to the field data: {numbers['rmse']:.4f} m")

figure = Figure((7, 4.5), layout="constrained")
axes, times = figure.subplots(), np.geomspace(0.1, END, 200)
for colour, (r, (t, head)) in zip(("C0", "C1"), measured.items(), strict=True):
    axes.plot(t, -head, "o", color=colour, fillstyle="none", label=f"measured at {r} m")
    axes.plot(times, drawdown(r, times), color=colour, label=f"multiscale at {r} m")
exact = axes.plot(times, np.transpose([theis(r, times) for r in RADII]), "k:")
exact[0].set_label("Theis")
axes.set(title="Oude Korendijk", xscale="log", xlabel="time (min)", ylabel="drawdown (m)")
axes.legend()
save("theis", figure, numbers, "the Oude Korendijk pumping test, from M. Bakker's TTim")
