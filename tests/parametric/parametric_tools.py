"""A small aquifer with all that a sample may change."""

import numpy as np
from mpi4py import MPI

import gmsfem_dolfinx as gms

CELLS = (24, 16)
FIELD = gms.lognormal(CELLS, contrast=100, seed=3) / 10
LABELS = (np.arange(24) // 8 + np.zeros((16, 1))).astype(int)
TIMES = {"end": 1.0, "step": 0.05}
RANGES = {
    "a": gms.Parameter(1, (0.3, 3)),
    "b": gms.Parameter(2, (0.5, 8)),
    "c": gms.Parameter(1, (0.5, 2)),
}


def aquifer(comm=MPI.COMM_WORLD, **changes):
    keys = {
        "kappa": gms.Scaled(FIELD, gms.Zones(LABELS, {0: "a", 1: 1.0, 2: "b"})),
        "storage": "c * (1 + x / 3)",
        "initial": "y / 4",
        "boundary": {"xmin": gms.Dirichlet("y + t"), "ymax": gms.Robin(0.5, 1.0)},
        "wells": [gms.Well("W", (2.2, 0.7), -1.0, radius=0.002)],
        "probes": {"p": (1.4, 1.1), "q": (2.7, 1.5)},
        "parameters": RANGES,
    }
    return gms.Problem(gms.box_mesh(comm, (3, 2), CELLS), **keys | changes)


def sample_of(ensemble, number):
    return {name: values[number] for name, values in ensemble.parameters.items()}


def distance(ensemble, number, solution):
    """The worst difference in any history, against the largest value of its kind."""
    pressures = [name for name, well in solution.wells.items() if "pressure" in well]
    kinds = [
        [(ensemble.probes[n], v) for n, v in solution.probes.items()],
        [(ensemble.wells[n]["pressure"], solution.wells[n]["pressure"]) for n in pressures],
        [(ensemble.inflow[n], v) for n, v in solution.inflow.items()]
        + [(ensemble.wells[n]["rate"], well["rate"]) for n, well in solution.wells.items()]
        + [(ensemble.source, solution.source)],
        [(ensemble.stored, solution.stored)],
    ]
    first = int(len(solution.times) > 1)
    return max(
        max(abs(mine[number] - theirs)[first:].max() for mine, theirs in pairs)
        / (max(abs(theirs[first:]).max() for _, theirs in pairs) or 1)
        for pairs in kinds
        if pairs
    )
