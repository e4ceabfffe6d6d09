"""Does a run meet its tolerance, and does its estimate tell the truth? Nothing here is timed.

    accuracy.py [modes] [promise] [ensembles]

Under mpirun the ranks share the problems out. Tables and figures go to results/benchmarks/.
"""

import sys
import warnings
from functools import partial

from mpi4py import MPI  # isort: skip

import numpy as np
from cases import DATA
from jobs import OUT, percent, report
from matplotlib.figure import Figure
from random_ensembles import SAMPLES, judge_ensemble
from random_problems import NORMS, basis_warnings, judge, random_problem

import gmsfem_dolfinx as gms

WORLD = MPI.COMM_WORLD
DRIVEN = {"ymin": gms.Dirichlet(1.0), "ymax": gms.Dirichlet(0.0)}
SPE10_TIMES = {"end": 4000, "step": 40}
TITLES = {"energy": "energy", "l2": "L2", "max": "worst node"}


def layer(kappa: np.ndarray, **data) -> tuple[gms.Problem, dict]:
    mesh = gms.box_mesh(MPI.COMM_SELF, (1200, 2200), (60, 220))
    return gms.Problem(mesh, kappa, **data), SPE10_TIMES


def judge_all(makers: list, **settings) -> list[dict]:
    mine = []
    for make in makers[WORLD.rank :: WORLD.size]:
        found = judge(*make(), **settings)
        solution = found.pop("solution")
        about = {"size": solution.coarse_dofs, "bound": solution.estimate.bound or {}}
        mine.append(found | about | {"warned": bool(basis_warnings(solution))})
    return [one for part in WORLD.allgather(mine) for one in part]


def pairs(found: list[dict], norm: str) -> np.ndarray:
    """The true errors, and their estimates."""
    return np.array([[one[key][norm] for one in found] for key in ("true", "estimate")])


def row(label: str, method: str, tolerance: float, found: list[dict]) -> dict:
    true, estimate = np.hstack([pairs(found, norm) for norm in NORMS])
    ratios = estimate[true > 1e-4] / true[true > 1e-4]
    worst = {key: max(one["true"][key] for one in found) for key in (*NORMS, "outputs")}
    return {
        "problems": label,
        "method": method,
        "tolerance": f"{100 * tolerance:g}%",
        "over it": sum(over := [max(one["true"].values()) > tolerance for one in found]),
        "in silence": sum(
            is_over and not one["warned"] for is_over, one in zip(over, found, strict=True)
        ),
        "warned": sum(one["warned"] for one in found),
        "worst energy, L2, node, %": percent(worst),
        "worst output, %": f"{100 * worst['outputs']:.2g}",
        "estimate / error: least, median": f"{ratios.min():.2f}, {np.median(ratios):.1f}"
        if len(ratios)
        else "",
        "median unknowns": int(np.median([one["size"] for one in found])),
    }


def bound_row(label: str, found: list[dict], norm: str) -> dict:
    bound, true = np.transpose(
        [(one["bound"][norm], one["true"][norm]) for one in found if norm in one["bound"]]
    )
    ratios = bound / np.maximum(true, 1e-300)
    return {
        "problems": label,
        "norm": TITLES[norm],
        "runs with a bound": len(bound),
        "bound below the error": int((ratios < 1).sum()),
        "bound / error: least, median": f"{ratios.min():.2f}, {np.median(ratios):.1f}",
        "median where the error is over 1e-6": f"{np.median(ratios[true > 1e-6]):.1f}",
    }


def ensembles() -> None:
    mine = [judge_ensemble(seed) for seed in range(50)[WORLD.rank :: WORLD.size]]
    found = [one for part in WORLD.allgather(mine) for one in part]
    true, estimate = (np.concatenate([one[key] for one in found]) for key in ("true", "estimate"))
    figures = {
        "ensembles": len(found),
        "samples each": SAMPLES,
        "samples over 2%": int((true > 0.02).sum()),
        "worst output, %": f"{100 * true.max():.2g}",
        "solved again alone": sum(one["alone"] for one in found),
        "ensembles that warned": sum(bool(one["warnings"]) for one in found),
        "samples off by 0.1% more than their estimate": int((true > estimate + 1e-3).sum()),
    }
    if WORLD.rank == 0:
        report("accuracy-ensembles", [figures])


def promise(kx: np.ndarray) -> None:
    # The constants were calibrated on seeds below 250 and from 1000 on.
    seeds = [partial(random_problem, k, field) for k in range(500, 750) for field in (False, True)]
    layers = [partial(layer, kappa, boundary=DRIVEN) for kappa in kx]
    plan = [("500 random", seeds, 0.02), ("85 layers", layers, 0.02)]
    plan += [("50 random", seeds[:50], tolerance) for tolerance in (1e-3, 1e-4)]
    figure, rows = Figure((10, 3.9), layout="constrained"), []
    bounds = []
    panels = figure.subplots(1, 3, sharey=True)
    for label, makers, tolerance in plan:
        for method in ("global", "transient"):
            found = judge_all(makers, method=method, tolerance=tolerance)
            rows.append(row(label, method, tolerance, found))
            if method == "global" and tolerance == 0.02:
                bounds += [bound_row(label, found, norm) for norm in ("energy", "l2")]
            for axes, norm in zip(panels, NORMS, strict=True) if makers is seeds else ():
                axes.loglog(*pairs(found, norm), ".", ms=3, label=method)
    for axes, norm in zip(panels, NORMS, strict=True):
        axes.plot([1e-6, 0.05], [1e-6, 0.05], "k", lw=0.7, label="estimate = error")
        axes.axvline(0.02, color="grey", ls="--", label="tolerance")
        axes.set(xlim=(1e-6, 0.05), ylim=(1e-6, 0.05), xlabel="true error", title=TITLES[norm])
    panels[0].set_ylabel("estimate")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    if WORLD.rank == 0:
        report("accuracy-promise", rows)
        report("accuracy-bound", bounds)
        figure.savefig(OUT / "accuracy-promise.png", dpi=100)


def fixed_modes(kx: np.ndarray) -> None:
    rows, data = [], {"source": 1.0, "boundary": {"all": gms.Dirichlet(0.0)}}
    for number, method, modes in (
        (n, m, k) for n in (36, 85) for m in ("gmsfem", "transient") for k in (6, 10)
    ):
        [found] = judge_all(
            [partial(layer, kx[number - 1], **data)], coarse=(6, 22), method=method, modes=modes
        )
        figures = {
            "energy, L2, node, %": percent(found["true"]),
            "estimated, %": percent(found["estimate"]),
        }
        rows.append({"layer": number, "method": method, "modes": modes} | figures)
    if WORLD.rank == 0:
        report("accuracy-modes", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gms.AccuracyWarning)
    kx = gms.read_field(DATA / "spe10/spe_perm.dat.gz", shape=(60, 220, 85), name="kx").values
    parts = {
        "modes": partial(fixed_modes, kx),
        "promise": partial(promise, kx),
        "ensembles": ensembles,
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
