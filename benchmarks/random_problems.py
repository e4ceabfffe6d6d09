"""A seeded family of everyday problems: a medium, a drive, and a time scale.

The tests take a quick sample of it, and accuracy.py takes 500.
"""

from mpi4py import MPI  # isort: skip

import numpy as np

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.simulation import Run
from gmsfem_dolfinx.simulation.compare import errors_over_time
from gmsfem_dolfinx.simulation.settings import RunSettings
from gmsfem_dolfinx.simulation.solve import solve_on
from gmsfem_dolfinx.simulation.task import Task

MEDIA = ("channels", "barriers", "layers", "laminate", "lognormal", "inclusions", "flat cells")
DRIVES = ("sides", "tide", "pulse", "wells", "moving source", "steady", "decay", "flux")
FIELD_DRIVES = ("background", "switching river", "background", "far probes", "switching wells")
NORMS = ("energy", "l2", "max")


def _kappa(random, medium, cells, contrast):
    """Values from 1 to `contrast`, indexed [z, y, x]."""
    shape, seed = cells[::-1], int(random.integers(10**6))
    if medium in ("channels", "inclusions", "lognormal"):
        return getattr(gms, medium)(cells, contrast=contrast, seed=seed)
    index = np.indices(shape)
    across, along = index[random.permutation(len(shape))[:2]]
    if medium == "barriers":
        kappa = np.full(shape, contrast)
        for place in random.integers(1, across.max(), 3):
            gap = random.uniform(0, 1.5) * along.max()
            kappa[(across == place) & (abs(along - gap) > 1.5)] = 1.0
        return kappa
    if medium == "laminate":
        inside = (along > 0) & (along < along.max())
        return np.where((across % random.integers(2, 5) == 1) & inside, contrast, 1.0)
    levels = contrast ** random.permutation(np.linspace(0, 1, 5))
    if medium == "layers":
        return levels[np.searchsorted(np.sort(random.random(4)), across / across.max())]
    return levels[index[0] * 5 // shape[0]] ** 0.5 * gms.lognormal(cells, contrast**0.5, seed)


def _drive(random, drive, size, end, kappa):
    """The arguments of `Problem` that drive the solution."""
    axes = "xyz"[: len(size)]
    low, high = (f"{random.choice(list(axes[:2]))}{side}" for side in ("min", "max"))
    x, y = f"(x / {size[0]})", f"(y / {size[1]})"
    held = [{}, {low: gms.Dirichlet(0.0)}, {"all": gms.Dirichlet(0.0)}][random.integers(3)]

    def well(name, rate):
        return gms.Well(name, random.uniform(0.1, 0.9, len(size)) * size, rate)

    if drive == "sides":
        return {"boundary": {low: gms.Dirichlet(10.0), high: gms.Dirichlet(random.uniform(0, 5))}}
    if drive == "steady":
        outlet = [gms.Dirichlet(0.0), gms.Robin(kappa / size[0], 0.0)][random.integers(2)]
        wells = [well("w", kappa * size[2:].prod())] * random.integers(2)
        return {"boundary": {low: gms.Dirichlet(f"1 + {y}"), high: outlet}, "wells": wells}
    if drive == "tide":
        return {"boundary": {low: gms.Dirichlet(f"sin({random.uniform(5, 60) / end} * t)")}}
    if drive == "pulse":
        start = random.uniform(0, 0.6)
        times = np.array([-1, start, start + random.uniform(0.06, 0.2)]) * end
        return {"boundary": held, "wells": [well("w", gms.Table(times, [0, 1, 0], "step"))]}
    if drive == "wells":
        tables = (
            gms.Table(np.sort(random.uniform(0, end, 6)), random.normal(size=6), "step")
            for _ in range(random.integers(2, 9))
        )
        return {"boundary": held, "wells": [well(str(k), rate) for k, rate in enumerate(tables)]}
    if drive == "moving source":
        path = f"({x} - 0.1 - {0.8 / end} * t)^2 + ({y} - {random.uniform(0.2, 0.8)})^2"
        return {"boundary": held, "source": f"exp(-({path}) / {random.uniform(0.002, 0.02)})"}
    if drive == "decay":
        return {"boundary": held, "initial": f"({x} > {random.uniform(0.2, 0.8)}) + sin(7 * {y})"}
    outlet = gms.Robin(kappa / size[0] * 10 ** random.uniform(-1, 2), f"t / {end}")
    flux = gms.Flux(f"{kappa / size[0]} * {y} * cos({9 / end} * t)")
    return {"boundary": {low: flux, high: outlet}, "initial": 1.0}


def _field_drive(random, drive, size, end, kappa):
    """The like for a field model. Its changes are of order 1, on a background of up to 1,000."""
    drop, level = 10 ** random.uniform(0, 3), random.choice([0, 100])
    boundary = {"xmin": gms.Dirichlet(level + drop), "xmax": gms.Dirichlet(level)}
    rate, radius = kappa * size[2:].prod(), 1e-3 * size.min()

    def place():
        return random.uniform(0.1, 0.9, len(size)) * size

    def switch(value):
        times = np.append(-1, np.sort(random.uniform(0.02, 0.9, 2 * random.integers(1, 4)))) * end
        return gms.Table(times, np.arange(len(times)) % 2 * value, "step")

    data = {"probes": {f"p{k}": place() for k in range(4)}, "initial": "steady"}
    if drive == "background":
        rates = [f"{-rate} * (t > 0)", switch(-rate), switch(rate)][: random.integers(1, 4)]
        radii = [None, radius][random.integers(2)]
        data["wells"] = [
            gms.Well(str(k), place(), one, radius=radii) for k, one in enumerate(rates)
        ]
    elif drive == "far probes":
        boundary = {"xmin": gms.Dirichlet(level), "xmax": gms.Dirichlet(level)}
        data |= {"initial": float(level), "wells": [gms.Well("w", place(), -rate, radius=radius)]}
    elif drive == "switching river":
        across = f"abs(x / {size[0]} - {random.uniform(0.3, 0.7)}) < 0.06"
        transfer = switch(kappa / size[0] ** 2 * 10 ** random.uniform(1, 5))
        boundary = {
            "xmin": gms.Dirichlet(level),
            "river": gms.Robin(transfer, level + 1, where=across),
        }
        data["initial"] = float(level)
    else:
        boundary["xmin"] = gms.Dirichlet(level + 0.1)
        data["wells"] = [
            gms.Well(
                str(k), place(), pressure=level + random.normal(), radius=radius, open=switch(1)
            )
            for k in range(random.integers(1, 5))
        ]
    return data | {"boundary": boundary}


def random_problem(seed: int, of_a_field: bool = False) -> tuple[gms.Problem, dict]:
    """A problem on this rank alone, and its arguments `end`, `step` and `scheme`."""
    random, drives = np.random.default_rng(seed), FIELD_DRIVES if of_a_field else DRIVES
    medium, drive = MEDIA[seed % len(MEDIA)], drives[seed % len(drives)]
    is_3d = random.random() < 0.25
    cells = tuple(random.integers(*((9, 17, 3) if is_3d else (24, 72, 2))).tolist())
    size = np.array(cells) * 10 ** random.uniform(-2, 1)
    if medium == "flat cells":
        size[-1] /= 10 ** random.uniform(0.7, 1.5)
    power, unit = random.uniform(1, 10), 10 ** random.uniform(-6, 2)
    kappa = unit * _kappa(random, medium, cells, 10**power)
    # The run lasts from a fraction to a few times of what it takes to cross some of the rock.
    typical = unit * 10 ** (power * random.choice([0, 0.5, 1]))
    end = size[0] ** 2 / typical * 10 ** random.uniform(-3, 0.5)
    times = {"end": end, "step": end / int(20 * 10 ** random.random())}
    times["scheme"] = "bdf2" if random.random() < 0.2 else "euler"
    storage = 1.0 if random.random() < 0.7 else gms.lognormal(cells, 100, seed) / 10
    data = {"probes": {"p": 0.4 * size} if random.random() < 0.3 else {}}
    data |= (_field_drive if of_a_field else _drive)(random, drive, size, end, typical)
    problem = gms.Problem(gms.box_mesh(MPI.COMM_SELF, size, cells), kappa, storage=storage, **data)
    return problem, {} if drive == "steady" else times


def basis_warnings(solution: gms.Solution) -> list[str]:
    """All but those on the time steps, the grid and the data, which the fine solve gets too."""
    shared = ("time steps is", "within the step", "although its data allow", "thin barrier")
    shared += ("is too large to give", "fifth of a cell", "only begins at")
    return [text for text in solution.warnings if not any(words in text for words in shared)]


def judge(problem: gms.Problem, times: dict, **settings) -> dict:
    """Solve with these settings of `build_basis`, and compare with the fine solve at all levels."""
    basis = gms.build_basis(problem, end=times.get("end"), **settings)
    run = Run(problem, basis, **times)
    same_steps = RunSettings(**times | {"scheme": run.scheme, "estimate": False})
    true = errors_over_time(run, solve_on(run.grid, Task(problem, None, same_steps)))
    [solution] = run.finish()
    found = {norm: float(getattr(true, norm)[0]) for norm in NORMS}
    found["outputs"] = float(true.outputs.max(initial=0))
    since = np.searchsorted(run.grid.times[1:], min(solution.estimate.history)) + 1
    found["energy"] = max(found["energy"], float(true.energy_by_level[since:].max()))
    estimate = {norm: getattr(solution.estimate, norm) for norm in NORMS}
    estimate["outputs"] = max(solution.estimate.outputs.values(), default=0.0)
    return {"true": found, "estimate": estimate, "solution": solution}
