"""Communicators, memory and the form cache, in processes of their own where need be."""

import contextlib
import gc
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from core_helpers import WORLD, ZERO
from mpi4py import MPI

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.model import fine_matrices
from gmsfem_dolfinx.simulation.task import Task

SOLVE = """
from mpi4py import MPI
import gmsfem_dolfinx as gms
mesh = gms.box_mesh(MPI.COMM_WORLD, (1, 1), (4, 4))
problem = gms.Problem(mesh, "1 + x", 2.0)
stored = gms.solve(problem, gms.build_basis(problem, (2, 2), 2), end=1, step=1).stored[-1]
assert abs(stored - 2) < 1e-10, stored
"""


@pytest.mark.slow
def test_3000_solves_leak_neither_communicators_nor_memory():
    """MPICH runs out near 2048 communicators. The collector is off: no cycle may hold one."""
    schemes = ["euler", gms.Split((1, 1)), "corrected"]
    gc.disable()
    try:
        for count in range(3000):
            if count % 10 == 0:
                problem = gms.Problem(gms.box_mesh(WORLD, (1, 1), (4, 4)), "1 + x", 1.0, "x", ZERO)
                basis = gms.build_basis(problem, (1, 2), 2)
                gms.solve_fine(problem)
            gms.solve(
                problem, basis, end=2, step=1, scheme=schemes[count % 3], estimate=count % 7 == 0
            )
            if count == 500:
                before = psutil.Process().memory_info().rss
    finally:
        gc.enable()
    assert psutil.Process().memory_info().rss - before < 10e6


@pytest.mark.parallel
def test_solves_on_new_meshes_give_their_communicators_back():
    def spare_communicators():
        taken = []
        with contextlib.suppress(MPI.Exception):
            while len(taken) < 3000:
                taken.append(MPI.COMM_SELF.Dup())
        for comm in taken:
            comm.Free()
        return len(taken)

    counts = []
    for _ in range(6):
        problem = gms.Problem(gms.box_mesh(WORLD, (1, 1), (6, 6)), "1 + x", 1.0, "x", ZERO)
        gms.solve_fine(problem)
        basis = gms.build_basis(problem, (2, 2), 2, end=2, snapshots="global")
        for scheme in "bdf2", gms.Split((1, 1), 0.9, 3.0), "corrected":
            gms.solve(problem, basis, end=3, step=1, scheme=scheme, placement="rows")
        gms.solve(problem, gms.build_basis(problem, method="global"), end=3, step=1)
        counts.append(spare_communicators())
    assert counts[-1] >= counts[1]


@pytest.mark.parallel
def test_more_neighborhoods_than_mpich_has_communicators():
    problem = gms.Problem(gms.box_mesh(WORLD, (1, 1), (92, 92)), 1.0, 2.0)
    basis = gms.build_basis(problem, (46, 46), 1)
    assert basis.size == 47**2 > 2048
    assert gms.solve(problem, basis, end=1, step=1, estimate=False).l2_norm == pytest.approx(2)


@pytest.mark.slow
def test_a_cold_cache_on_five_ranks_and_then_a_killed_compile(tmp_path):
    def run(*launcher):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        subprocess.run(
            [*launcher, sys.executable, "-c", SOLVE], env=environment, timeout=100, check=True
        )

    beside = Path(sys.executable).with_name("mpirun")
    run(beside if beside.exists() else "mpirun", "-n", "5")
    markers = list(tmp_path.glob("gmsfem-dolfinx/*.c.cached"))
    assert markers
    for marker in markers:
        marker.unlink()
    run()
    assert all(marker.exists() for marker in markers)


@pytest.mark.parametrize("probes", [{}, {"p": (0.3, 0.4)}])
def test_one_fine_factor_serves_every_round_of_the_step_control(monkeypatch, probes):
    factors, grids = [], []
    solver, model = fine_matrices.fine_solver, Task.model
    monkeypatch.setattr(
        fine_matrices, "fine_solver", lambda *a, **k: factors.append(a[2]) or solver(*a, **k)
    )
    monkeypatch.setattr(Task, "model", lambda task, grid: grids.append(grid) or model(task, grid))
    mesh, kappa = gms.box_mesh(MPI.COMM_SELF, (1, 1), (64, 64)), gms.channels((64, 64), 1e4)
    problem = gms.Problem(mesh, kappa, source=1.0, boundary=ZERO, probes=probes)
    basis = gms.build_basis(problem, method="global")
    solution = gms.solve(problem, basis, end=0.1, scheme="bdf2")
    assert solution.method == "global" and len(grids) > 1
    assert len(factors) == 1
