"""The expert's alternative: a rational Krylov model of the fine system, in a short script.

It solves with the one matrix M + A/s, block by block, and takes the same backward Euler steps on
the projected system. It has no estimate. Here it is told when it has reached the `goal`, and that
costs it nothing. It uses nothing of gmsfem_dolfinx.
"""

import time
from dataclasses import replace

from mpi4py import MPI  # isort: skip

import numpy as np
import scipy.linalg
from cases import Case
from jobs import errors

COMM = MPI.COMM_WORLD
_MOST_ROUNDS = 40


def krylov(case: Case, job: dict) -> dict:
    from baseline import Baseline
    from jobs import peak_megabytes
    from worker import on_lattice

    reference = np.load(job["against"]) if COMM.rank == 0 else None
    start, unpaid, tau = time.perf_counter(), 0.0, case.end / case.steps
    # The pole 2 / √(τT) serves the first steps as well as the last.
    fine = Baseline(replace(case, steps=round(2 * case.steps**0.5)), job["solver"])
    x, y = fine.M.createVecs()
    fine.ksp.setInitialGuessNonzero(False)

    def through(action, rows: np.ndarray) -> np.ndarray:
        result = np.empty(rows.shape)
        for row, image in zip(rows, result, strict=True):
            x.array[:] = row
            action(x, y)
            image[:] = y.array
        result[:, fine.fixed] = 0
        return result

    def reaches(fields: np.ndarray) -> bool:
        # The worst node is the quickest to test.
        if abs(fields - reference).max() > job["goal"]["max"] * np.ptp(reference):
            return False
        return all(value <= job["goal"][n] for n, value in errors(case, fields, reference).items())

    def unit_rows(rows: np.ndarray, images: np.ndarray) -> np.ndarray:
        """The combinations of the rows that are orthonormal in the product that `images` gives."""
        gram = COMM.allreduce(rows @ images.T)
        sizes = np.sqrt(np.maximum(np.diagonal(gram), 1e-300))
        values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
        return (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])).T / sizes

    fine.case, steps = case, np.arange(1, case.steps + 1)
    rates = np.array([fine.rates(step) for step in steps])
    wells = fine.wells.T.toarray()
    if case.schedule is None:
        wells, rates = rates[:1] @ wells, np.ones((case.steps, 1))
    loads = through(fine.M.mult, np.array([fine.nodal(case.initial), fine.nodal(case.h)]))
    loads = np.vstack([loads, wells])
    weights = np.column_stack(
        [steps == 1, tau * np.array([*map(case.g, tau * steps)]), tau * rates]
    )

    right = unit_rows(loads, loads) @ loads
    V = np.empty((_MOST_ROUNDS * len(right), len(fine.x)))
    count, K, projected = 0, np.empty((0, 0)), np.empty((0, len(loads)))
    for _ in range(_MOST_ROUNDS):
        block = through(fine.ksp.solve, right)
        for _ in range(2):
            block -= COMM.allreduce(through(fine.M.mult, block) @ V[:count].T) @ V[:count]
        right = through(fine.M.mult, block)
        white = unit_rows(block, right)
        block, right = white @ block, white @ right
        V[count : count + len(block)] = block
        border = COMM.allreduce(
            through(fine.ksp.getOperators()[0].mult, block) @ V[: count + len(block)].T
        )
        K = np.block([[K, border[:, :count].T], [border]])
        projected = np.vstack([projected, COMM.allreduce(block @ loads.T)])
        count += len(block)

        pause = time.perf_counter()
        values, modes = scipy.linalg.eigh(K)
        states = weights @ projected.T @ modes
        for step in range(case.steps):
            states[step] += states[step - 1] * (step > 0)
            states[step] /= 1 + tau * (values - 1) / fine.tau
        seconds = time.perf_counter() - start - unpaid
        fields = on_lattice(case, fine.x, states[case.compared_levels - 1] @ modes.T @ V[:count])
        reached = COMM.bcast(fields is not None and reaches(fields))
        unpaid += time.perf_counter() - pause
        if reached or COMM.bcast(seconds) > job["patience"]:
            break
    return {
        "whole": seconds,
        "size": count,
        "reached": reached,
        "peak": peak_megabytes(),
    }
