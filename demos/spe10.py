"""Layer 36 of SPE10: the paper's basis and splitting, beside the other methods.

Aim: show both errors of the method on real rock, where κ spans six orders of magnitude.

    du/dt − div(κ grad u) = 1,    u = 0 at t = 0 and on the boundary.

The paper's basis is made of local steady states. The tight rock beside the channels is far from
steady at t = 4000, so that basis misses it, and its error dwarfs that of splitting. The transient
basis is built for the length of the run, and the defaults add functions until the error is small.

    mpirun -n 2 python demos/spe10.py
"""

import numpy as np
from common import COMM, data_file, on_lattice, save, say
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import gmsfem_dolfinx as gms

SIZE, CELLS, COARSE = (1200, 2200), (60, 220), (6, 22)
TIME = {"end": 4000, "step": 40}

kappa = np.load(data_file("spe10/layer36.npy"))  # indexed [y, x]
mesh = gms.box_mesh(COMM, SIZE, CELLS)
problem = gms.Problem(mesh, kappa, source=1.0, boundary={"all": gms.Dirichlet(0.0)})
fine = gms.solve_fine(problem, **TIME)

# The paper's basis. Backward Euler on it shows the error of the basis alone.
papers = gms.build_basis(problem, COARSE, modes=6, method="gmsfem")
unsplit = gms.solve(problem, papers, scheme="euler", **TIME)
split = gms.solve(problem, papers, scheme=gms.Split((1, 5)), **TIME)

# Local functions that know the time scale: first of the same size, then to a tolerance of 2%.
six = gms.solve(problem, gms.build_basis(problem, COARSE, modes=6, end=TIME["end"]), **TIME)
to_order = gms.solve(problem, gms.build_basis(problem, COARSE, end=TIME["end"]), **TIME)

runs = {
    "gmsfem, 6 modes, unsplit": unsplit,
    "gmsfem, 6 modes, split 1+5": split,
    "transient, 6 modes": six,
    "transient, tolerance 2%": to_order,
    "the defaults": gms.solve(problem, **TIME),
}
numbers = {}
say(f"{'errors at the end':28}{'unknowns':>9}{'energy':>9}{'L2':>9}{'node':>9}{'estimate':>10}")
for name, run in runs.items():
    # Of the estimate, this is the basis's part in energy at the end.
    errors, estimate = run.errors(fine, ("energy", "l2", "max")), run.estimate.basis
    numbers[name] = errors | {"estimate": estimate, "unknowns": run.coarse_dofs}
    shown = "".join(f"{error:9.3%}" for error in errors.values())
    say(f"{name:28}{run.coarse_dofs:9}{shown}{estimate:10.3%}")
numbers["splitting"] = errors = split.errors(unsplit)
say(f"Splitting error, against unsplit: L2 {errors['l2']:.2e}, energy {errors['energy']:.2e}")

# The channels drain to the boundary, so u must be low where the array has them, and not where
# its mirror images do.
shown = {"fine grid": fine, "gmsfem, 6 modes": unsplit, "transient, 6 modes": six}
fields = {name: on_lattice(run.u, SIZE, CELLS) for name, run in shown.items()}
u = fields["gmsfem, 6 modes"]
in_cells = (u[1:, 1:] + u[1:, :-1] + u[:-1, 1:] + u[:-1, :-1]) / 4
numbers["correlation"] = {
    name: np.corrcoef(in_cells.ravel(), np.log(field).ravel())[0, 1]
    for name, field in {
        "as read": kappa,
        "x reversed": kappa[:, ::-1],
        "y reversed": kappa[::-1],
    }.items()
}
for name, value in numbers["correlation"].items():
    say(f"Correlation of u with log κ, {name}: {value:+.2f}")

figure = Figure((11, 4.6), layout="compressed")
first, *others = figure.subplots(1, 4, sharey=True)
box = {"origin": "lower", "extent": (0, SIZE[0], 0, SIZE[1])}
figure.colorbar(first.imshow(kappa, norm=LogNorm(), **box), label="κ")
first.set(title="SPE10, layer 36", xlabel="x", ylabel="y")
for axes, (name, field) in zip(others, fields.items(), strict=True):
    image = axes.imshow(field, cmap="inferno", vmin=0, vmax=fields["fine grid"].max(), **box)
    axes.set(title=name, xlabel="x")
figure.colorbar(image, ax=others, label="u at t = 4000")
save("spe10", figure, numbers, "SPE10 model 2, M. A. Christie and M. J. Blunt")
