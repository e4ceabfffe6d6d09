"""Meshes, methods and checks that the tests of wells and geometry share."""

from mpi4py import MPI  # isort: skip

import dolfinx
import numpy as np

import gmsfem_dolfinx as gms

WORLD = MPI.COMM_WORLD
METHODS = ["fine", "global", "transient", "gmsfem"]


def box(kind, size, cells, comm=WORLD, origin=None):
    low = np.zeros(len(size)) if origin is None else np.array(origin, float)
    create = dolfinx.mesh.create_rectangle if len(size) == 2 else dolfinx.mesh.create_box
    return create(comm, [low, low + size], list(cells), getattr(dolfinx.mesh.CellType, kind))


def solve_by(method, problem, tolerance=0.02, **times):
    basis = gms.build_basis(problem, method=method, tolerance=tolerance, end=times.get("end"))
    return gms.solve(problem, basis, **times)


def imbalance(solution):
    """Of a run by backward Euler, against its largest flow."""
    flows = np.array([solution.source, *solution.inflow.values()])
    if not solution.steps:
        return abs(flows.sum()) / abs(flows).max()
    rates = np.diff(solution.stored) / np.diff(solution.times)
    return abs(rates - flows.sum(axis=0)[1:]).max() / abs(flows[:, 1:]).max()


def facet_tags(mesh, **markers):
    """Tags 1, 2, … on the facets where each marker holds, inner ones included."""
    dim = mesh.topology.dim - 1
    found = [dolfinx.mesh.locate_entities(mesh, dim, marker) for marker in markers.values()]
    facets, tags = np.concatenate(found), np.repeat(1 + np.arange(len(found)), [*map(len, found)])
    order = np.argsort(facets)
    return {
        "facet_tags": dolfinx.mesh.meshtags(mesh, dim, facets[order], tags[order].astype(np.int32)),
        "side_names": dict(enumerate(markers, 1)),
    }
