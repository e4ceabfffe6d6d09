"""A discretization that knows nothing of DOLFINx gets every method, the estimate and ensembles."""

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from scipy.sparse.linalg import splu

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.algebra.elements import Elements
from gmsfem_dolfinx.algebra.terms import Terms
from gmsfem_dolfinx.algebra.unknowns import Unknowns
from gmsfem_dolfinx.model.discretization import Discretization
from gmsfem_dolfinx.model.forcing import Forcing
from gmsfem_dolfinx.model.operators import Operators

N, TIMES = 36, {"end": 0.2, "step": 0.004}
CELLS = np.arange(N * N).reshape(N, N)
CENTRES = (np.column_stack([CELLS.ravel() % N, CELLS.ravel() // N]) + 0.5) / N
LEFT, RIGHT, PROBE = CENTRES[:, 0] < 1 / N, CENTRES[:, 0] > 1 - 1 / N, CELLS[10, 22]
SOURCE, START = 30 * np.exp(-60 * ((CENTRES - 0.6) ** 2).sum(axis=1)), CENTRES[:, 1]
FIELD = gms.lognormal((N, N), 1e3, seed=2).ravel() / 30


def kappa_of(k):
    return FIELD * np.where(CENTRES[:, 0] > 0.5, k, 1)


class FiniteVolumes(Discretization):
    """Two-point fluxes on the unit square. The cells of the first and last column are held."""

    def __init__(self, k=1.0):
        self.parameters, kappa = {"k": gms.Parameter(k, (0.2, 5))}, kappa_of(k)
        # An element is the connection between two cells.
        pairs = np.vstack(
            [
                np.column_stack([CELLS[:, :-1].ravel(), CELLS[:, 1:].ravel()]),
                np.column_stack([CELLS[:-1].ravel(), CELLS[1:].ravel()]),
            ]
        )
        conductances = 2 / (1 / kappa[pairs]).sum(axis=1, keepdims=True)
        # Each cell shares its volume out among its connections.
        volumes = 1 / N**2 / np.bincount(pairs.ravel())[pairs]
        mass = Elements(volumes, np.array([np.diag([1.0, 0]), np.diag([0, 1.0])]))
        self.operators = Operators(
            Unknowns(MPI.COMM_SELF, pairs, N * N, CELLS.ravel(), CELLS.ravel()),
            CENTRES,
            unit_mass=mass,
            mass=mass,
            diffusion=Elements(conductances, np.array([[[1.0, -1], [-1, 1]]])),
            kappa=conductances,
            shares={"left": LEFT * 1.0, "right": RIGHT * 1.0},
            transfers={},
            probes={"p": scipy.sparse.csr_array(([1.0], ([0], [PROBE])), (1, N * N))},
        )

    def forcing(self, grid, scenarios, offset=None, finer=None):
        t = grid.times[:, None]
        return Forcing(
            sources=Terms.of(SOURCE[:, None] / N**2, np.cos(20 * t)),
            dirichlet=Terms.of(LEFT[:, None] * 1.0, 1 + t),
            initial=Terms.of(START[:, None], np.eye(len(t), 1)),
            finer=finer and self.forcing(finer, scenarios),
        )

    def fingerprint(self):
        return {"kappa": repr(self.parameters)}

    def at(self, values):
        return FiniteVolumes(**values)


def by_hand(k=1.0, step=TIMES["step"]):
    """Backward Euler on the five-point matrix: u at all levels, the left inflow, and the matrix."""
    line = scipy.sparse.csr_array(np.diff(np.eye(N), axis=0))
    differences = scipy.sparse.vstack(
        [scipy.sparse.kron(np.eye(N), line), scipy.sparse.kron(line, np.eye(N))], "csr"
    )
    conductances = scipy.sparse.diags_array(2 / (abs(differences) @ (1 / kappa_of(k))))
    A, free = differences.T @ conductances @ differences, ~(LEFT | RIGHT)
    K = (scipy.sparse.eye_array(N * N) / N**2 / step + A).tocsr()
    solve, u, inflow = splu(K[free][:, free].tocsc()).solve, [START], []
    for t in step * np.arange(1, round(TIMES["end"] / step) + 1):
        new, load = LEFT * (1 + t), (u[-1] / step + np.cos(20 * t) * SOURCE) / N**2
        new[free] = solve((load - K @ new)[free])
        u.append(new)
        inflow.append((K @ new - load)[LEFT].sum())
    return np.array(u), np.array(inflow), A


def true_errors(solution, k=1.0):
    """Those of the promise, over all levels after the start."""
    u, _, A = by_hand(k)
    error, u = np.array([solution.at(t) for t in solution.times[1:]]) - u[1:], u[1:]
    missed, energy = (np.sqrt(np.einsum("li,il->l", one, A @ one.T)) for one in (error, u))
    return {
        "energy": max(missed.max() / energy.max(), missed[-1] / energy[-1]),
        "l2": np.linalg.norm(error, axis=1).max() / np.linalg.norm(u, axis=1).max(),
        "max": abs(error).max() / np.ptp(u),
    }


def test_on_the_fine_grid():
    solution, (u, inflow, _) = gms.solve_fine(FiniteVolumes(), **TIMES), by_hand()
    assert solution.u == pytest.approx(u[-1], abs=1e-10)
    assert solution.probes["p"] == pytest.approx(u[:, PROBE], abs=1e-10)
    assert solution.inflow["left"][1:] == pytest.approx(inflow, rel=1e-9)
    assert solution.stored == pytest.approx(u.mean(axis=1))


@pytest.mark.parametrize("method", ["global", "transient", "gmsfem"])
def test_on_a_basis_with_its_estimate(method):
    problem = FiniteVolumes()
    basis = gms.build_basis(problem, method=method, end=TIMES["end"])
    solution = gms.solve(problem, basis, **TIMES)
    assert solution.method == method and solution.coarse_dofs < N * N / 5
    assert solution.basis.counts.any() == (method != "global")
    for norm, true in true_errors(solution).items():
        assert 1e-7 < true <= getattr(solution.estimate, norm) <= 0.02
    rate = solution.source + sum(solution.inflow.values())
    assert np.diff(solution.stored) / TIMES["step"] == pytest.approx(rate[1:], abs=1e-7)


@pytest.mark.parametrize("scheme", ["euler", gms.Split((2, 2), startup=5), gms.Corrected((2, 2))])
def test_fixed_modes_have_a_close_estimate(scheme):
    problem = FiniteVolumes()
    basis = gms.build_basis(problem, (4, 4), 4, end=TIMES["end"])
    solution = gms.solve(problem, basis, **TIMES, scheme=scheme, accurate_from=TIMES["end"])
    for norm, true in true_errors(solution).items():
        assert 0.9 * true <= getattr(solution.estimate, norm) <= 1.5 * true


def test_the_steps_are_chosen_and_their_error_is_estimated():
    u = 2 * by_hand(step=5e-5)[0][::2] - by_hand(step=1e-4)[0]
    chosen = gms.solve(FiniteVolumes(), end=TIMES["end"])
    assert abs(chosen.u - u[-1]).max() < 1e-3 * np.ptp(u)
    given = gms.solve(FiniteVolumes(), **TIMES, accurate_from=TIMES["end"])
    inflow = 2 * by_hand(step=5e-5)[1][-1] - by_hand(step=1e-4)[1][-1]
    errors = [abs(given.u - u[-1]).max() / min(np.ptp(u), np.ptp(u - u[0]))]
    errors.append(abs(given.inflow["left"][-1] - inflow) / np.ptp(given.inflow["left"][1:]))
    errors.append(abs(given.probes["p"][-1] - u[-1, PROBE]) / abs(u - u[0])[:, PROBE].max())
    assert given.estimate.time == pytest.approx(max(errors), rel=0.3)


@pytest.mark.parametrize("method", ["global", "transient"])
def test_as_an_ensemble(method):
    problem = FiniteVolumes()
    basis = gms.build_basis(problem, method=method, end=TIMES["end"])
    ensemble = gms.solve_ensemble(problem, 5, basis, **TIMES)
    assert ensemble.methods == ["shared"] * 5 and ensemble.estimate["energy"] <= 0.02
    assert np.ptp(ensemble.probes["p"][:, -1]) > 0.05
    for number, k in enumerate(ensemble.parameters["k"]):
        u, inflow, _ = by_hand(k)
        assert abs(ensemble.probes["p"][number] - u[:, PROBE]).max() < 0.005 * np.ptp(u)
        assert abs(ensemble.inflow["left"][number, 1:] - inflow).max() < 0.02 * abs(inflow).max()
    assert max(true_errors(ensemble.solution(4), k).values()) <= 0.02


def test_a_basis_follows_a_change_of_the_medium():
    basis = gms.build_basis(FiniteVolumes(), end=TIMES["end"])
    with pytest.raises(gms.InputError, match="another kappa"):
        gms.solve(FiniteVolumes(4.0), basis, **TIMES)
    other = FiniteVolumes(4.0)
    assert max(true_errors(gms.solve(other, basis.updated(other), **TIMES), 4.0).values()) <= 0.02


def test_what_needs_a_mesh_is_refused(tmp_path):
    solution = gms.solve(FiniteVolumes(), **TIMES)
    for action in (
        lambda: solution.write(tmp_path),
        lambda: gms.save_basis(solution.basis, tmp_path / "basis.h5"),
        solution.plot,
    ):
        with pytest.raises(gms.InputError, match="need a mesh"):
            action()
    with pytest.raises(gms.InputError, match="cannot be refined"):
        gms.solve(FiniteVolumes(), **TIMES, compare_grid=True)
    with pytest.raises(gms.InputError, match="data of 2 scenarios"):
        gms.solve_scenarios(FiniteVolumes(), None, [gms.Scenario("a"), gms.Scenario("b")], **TIMES)
