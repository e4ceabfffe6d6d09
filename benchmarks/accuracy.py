"""Does a run meet its tolerance, and does its estimate tell the truth? Nothing here is timed.

Run it serially. It writes tables and two figures to results/benchmarks/.
"""

import warnings

from mpi4py import MPI  # isort: skip

import numpy as np
from cases import DATA
from jobs import OUT, report
from matplotlib.figure import Figure

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.io.readers import read_field

ZERO = {"all": gms.Dirichlet(0.0)}
DRIVEN = {"ymin": gms.Dirichlet(1.0), "ymax": gms.Dirichlet(0.0)}
SPE10_TIMES, SPE10_COARSE = {"end": 4000, "step": 40}, (6, 22)


def spe10(kappa: np.ndarray, **data) -> gms.Problem:
    return gms.Problem(gms.box_mesh(MPI.COMM_SELF, (1200, 2200), (60, 220)), kappa, **data)


def outcome(problem: gms.Problem, times: dict, fine=None, **basis) -> tuple[int, float, float, int]:
    """Unknowns, true and estimated error in energy, and fine unknowns."""
    solution = gms.solve(problem, gms.build_basis(problem, end=times["end"], **basis), **times)
    error = solution.errors(fine or gms.solve_fine(problem, **times))["energy"]
    return solution.coarse_dofs, error, solution.estimate.energy, solution.fine_dofs


def all_layers(kx: np.ndarray) -> None:
    problems = (spe10(layer, source=1.0, boundary=ZERO) for layer in kx)
    size, error, estimate, fine = np.transpose(
        [outcome(p, SPE10_TIMES, coarse=SPE10_COARSE, tolerance=0.02) for p in problems]
    )
    row = {
        "layers within 2%": f"{(error <= 0.02).sum()} of {len(kx)}",
        "worst error": f"{error.max():.2%}",
        "median size / fine": f"1/{fine[0] / np.median(size):.1f}",
        "estimate / error": f"{min(estimate / error):.2f} to {max(estimate / error):.2f}",
    }
    report("accuracy-layers", [row])
    figure, layers = Figure((8, 5), layout="constrained"), np.arange(1, len(kx) + 1)
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(layers, 100 * error, "o", ms=4, label="true")
    top.plot(layers, 100 * estimate, "_", label="estimated")
    top.axhline(2, color="grey", ls="--", label="tolerance")
    top.set(ylabel="energy error, %", ylim=(0, 2.6), title="SPE10, tolerance = 0.02")
    top.legend(ncols=3, loc="upper center", frameon=False)
    bottom.bar(layers, 100 * size / fine)
    bottom.set(xlabel="layer", ylabel="unknowns, % of fine")
    figure.savefig(OUT / "accuracy-layers.png", dpi=100)


def error_against_size(kx: np.ndarray) -> None:
    figure, rows = Figure((9, 4), layout="constrained"), []
    for axes, layer in zip(figure.subplots(1, 2, sharey=True), (36, 85), strict=True):
        problem = spe10(kx[layer - 1], source=1.0, boundary=ZERO)
        fine, rows = gms.solve_fine(problem, **SPE10_TIMES), [*rows, {"layer": layer}]
        curves = {
            "gmsfem, fixed modes": [{"method": "gmsfem", "modes": n} for n in (2, 4, 6, 10, 16)],
            "transient, fixed modes": [{"modes": n} for n in (2, 4, 6, 10, 16)],
            "transient, tolerance": [{"tolerance": t} for t in (0.2, 0.05, 0.02, 0.005, 0.002)],
        }
        for label, bases in curves.items():
            size, error, *_ = np.transpose(
                [outcome(problem, SPE10_TIMES, fine, coarse=SPE10_COARSE, **b) for b in bases]
            )
            axes.loglog(size, 100 * error, "o-", label=label)
            for basis, value in zip(bases, error, strict=True):
                if basis.get("modes") in (6, 10):
                    rows[-1][f"{label.split(',')[0]}, {basis['modes']} modes"] = f"{value:.2%}"
        axes.set(xlabel="coarse unknowns (fine: 13,481)", title=f"SPE10 layer {layer}")
        axes.set_xticks([300, 1000, 3000], ["300", "1000", "3000"])
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("energy error, %")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(OUT / "accuracy-size.png", dpi=100)
    report("accuracy-modes", rows)


def other_problems(kx: np.ndarray) -> None:
    corners = [(10, 5), (1190, 5), (10, 2195), (1190, 2195)]
    five = [gms.Well("I", (610, 1105), 4.0), *(gms.Well(str(at), at, -1.0) for at in corners)]
    problems = {}
    for layer in (36, 85):
        problems[f"layer {layer}, driven by two sides"] = (
            spe10(kx[layer - 1], boundary=DRIVEN),
            SPE10_TIMES,
        )
        problems[f"layer {layer}, five wells"] = spe10(kx[layer - 1], wells=five), SPE10_TIMES
    image = read_field(DATA / "gslib/ti_strebelle.sgems").values
    for label, data in (
        ("f = 1", {"source": 1.0, "boundary": ZERO}),
        ("driven", {"boundary": DRIVEN}),
    ):
        for power in (2, 4, 6, 8):
            mesh = gms.box_mesh(MPI.COMM_SELF, (1, 1), (250, 250))
            problem = gms.Problem(mesh, np.where(image, 10.0**power, 1.0), **data)
            problems[f"Strebelle 1e{power}, {label}"] = problem, {"end": 0.05, "step": 1e-3}

    def egg(file: str, name: str | None = None) -> np.ndarray:
        return read_field(DATA / "egg" / file, shape=(60, 60, 7), name=name).values

    spots = [(36, 452, 1.0), (212, 228, 1.0), (276, 316, -2.0)]
    problem = gms.Problem(
        gms.box_mesh(MPI.COMM_SELF, (480, 480, 28), (60, 60, 7)),
        [egg("PERM_realization1.INC", name) for name in ("PERMX", "PERMY", "PERMZ")],
        active=egg("ACTIVE.INC"),
        wells=[gms.Well(str(x), (x, y, 0), rate, to=(x, y, 28)) for x, y, rate in spots],
    )
    problems["Egg, three wells"] = problem, {"end": 40, "step": 1}
    rows = []
    for label, (problem, times) in problems.items():
        size, error, estimate, fine = outcome(problem, times, tolerance=0.02)
        rows.append(
            {
                "problem": label,
                "unknowns": size,
                "fine": fine,
                "error": f"{error:.2%}",
                "estimate": f"{estimate:.2%}",
            }
        )
    report("accuracy-problems", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gms.AccuracyWarning)
    OUT.mkdir(parents=True, exist_ok=True)
    kx = read_field(DATA / "spe10/spe_perm.dat.gz", shape=(60, 220, 85), name="kx").values
    error_against_size(kx)
    other_problems(kx)
    all_layers(kx)
