"""A seeded family of ensembles with wide or non-affine parameters, and the check of each sample.

The check is written from the words of the promise, and uses none of the package's own scales.
"""

from mpi4py import MPI  # isort: skip

import numpy as np
from random_problems import basis_warnings

import gmsfem_dolfinx as gms

KINDS = ("zones", "wide", "fault", "anisotropy", "river", "steady start", "many zones")
SAMPLES = 40


def _medium(random, kind, cells):
    """The arguments of `Problem` that depend on the parameters, and the parameters' ranges."""
    rough = gms.lognormal(cells, 10 ** random.uniform(0.5, 3), int(random.integers(10**6)))
    rough /= np.exp(np.log(rough).mean())
    width = 10 ** random.uniform(1, 2.5)
    wide = 1 / width, width
    if kind in ("zones", "many zones", "steady start"):
        count = 9 if kind == "many zones" else 3
        centres = random.random((count, 2, 1, 1))
        places = np.indices(cells[::-1]) / np.reshape(cells[::-1], (2, 1, 1))
        labels = np.linalg.norm(places - centres, axis=1).argmin(axis=0)
        names = {int(k): f"k{k}" for k in np.unique(labels)}
        ends = (0.1, 10) if kind == "many zones" else wide
        return {"kappa": gms.Scaled(rough, gms.Zones(labels, names))}, dict.fromkeys(
            names.values(), ends
        )
    if kind == "wide":
        return {"kappa": gms.Scaled(rough, "k"), "storage": "s"}, {"k": wide, "s": (0.03, 30)}
    if kind == "fault":
        layer = f"abs(y - 0.4 - 0.1 * throw * (x > 0.5)) < {random.uniform(0.05, 0.1)}"
        return {"kappa": f"where({layer}, 1, {10 ** random.uniform(-4, -1)})"}, {"throw": (0.3, 3)}
    if kind == "anisotropy":
        return {"kappa": ("k", "exp(sin(9 * a * x * y))")}, {"k": wide, "a": (0.3, 3)}
    river = gms.Robin("bed", 0.0, where="abs(x - 0.7) < 0.04")
    return {"kappa": gms.Scaled(rough, "k"), "boundary": {"river": river}}, {
        "k": wide,
        "bed": (0.01, 1e5),
    }


def random_ensemble(seed: int) -> tuple[gms.Problem, dict, str]:
    """A problem on this rank alone, its times, and the method of its shared basis."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    cells = tuple(random.integers(20, 41, 2).tolist())
    data, ranges = _medium(random, kind, cells)
    end, drive = 10 ** random.uniform(-2, 0), random.integers(3)
    boundary, times = {"xmin": gms.Dirichlet(0.0)}, {"end": end, "step": end / 50}
    if drive == 0 or kind == "steady start":
        rates = gms.Table(np.array([-1, 0.1, 0.5]) * end, [0, -1, -0.3], "step")
        data["wells"] = [gms.Well("w", random.uniform(0.2, 0.8, 2), rates, radius=1e-3)]
    else:
        boundary["xmax"] = gms.Dirichlet(f"sin({4 / end} * t)" if drive == 1 else 1.0)
        times = times if drive == 1 or seed % 2 else {}
    if kind == "steady start":
        boundary["xmax"], data["initial"] = gms.Dirichlet(10 ** random.uniform(0, 2)), "steady"
    problem = gms.Problem(
        gms.box_mesh(MPI.COMM_SELF, (1, 1), cells),
        **data | {"boundary": boundary | data.get("boundary", {})},
        probes={f"p{k}": random.uniform(0.05, 0.95, 2) for k in range(3)},
        parameters={name: gms.Parameter(1.0, range=ends) for name, ends in ranges.items()},
    )
    return problem, times, ("global", "transient")[seed // len(KINDS) % 2]


def outputs_of(run) -> dict[str, np.ndarray]:
    """Those of a solution or an ensemble, by label."""
    found = {f"probe:{name}": values for name, values in run.probes.items()}
    found |= {f"inflow:{name}": values for name, values in run.inflow.items()}
    for name, well in run.wells.items():
        found |= {f"{what}:{name}": well[what] for what in well if "pressure" in well}
    return found


def exact_outputs(problem: gms.Problem, times: dict) -> dict[str, tuple[np.ndarray, float]]:
    """By label, the fine solve's history and what an error of it is measured against."""
    fields = []
    exact = gms.solve_fine(
        problem,
        **times,
        estimate=False,
        every=1,
        callback=lambda t, u: fields.append(u.x.array.copy()),
    )
    later, found = slice(bool(times), None), {}
    flows = [*exact.inflow.values(), *(well["rate"] for well in exact.wells.values())]
    largest = max((abs(one[later]).max() for one in flows), default=0)
    for label, values in outputs_of(exact).items():
        if label.startswith(("inflow", "rate")):
            scale = max(np.ptp(values[1:]) if times else abs(values[0]), 0.01 * largest)
        elif times:
            scale = max(abs(values - values[0]).max(), 0.01 * abs(fields - fields[0]).max())
        else:
            scale = np.ptp(fields[0])
        found[label] = values, scale
    return found


def worst_error(
    outputs: dict[str, np.ndarray], exact: dict[str, tuple[np.ndarray, float]]
) -> float:
    """Of any output at any level after the start, against its own scale."""
    later = slice(len(next(iter(outputs.values()))) > 1, None)
    return max(
        abs(outputs[k] - values)[later].max() / scale for k, (values, scale) in exact.items()
    )


def judge_ensemble(seed: int, samples: int = SAMPLES) -> dict:
    problem, times, method = random_ensemble(seed)
    start = gms.build_basis(problem, method=method, end=times.get("end"))
    ensemble = gms.solve_ensemble(problem, samples, start, **times, seed=seed)
    true = []
    for k in range(samples):
        values = {name: column[k] for name, column in ensemble.parameters.items()}
        outputs = {label: rows[k] for label, rows in outputs_of(ensemble).items()}
        true.append(worst_error(outputs, exact_outputs(problem.replace(parameters=values), times)))
    return {
        "true": np.array(true),
        "estimate": ensemble.errors,
        "alone": sum(method != "shared" for method in ensemble.methods),
        "warnings": basis_warnings(ensemble),
    }
