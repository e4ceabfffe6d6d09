"""Local errors from residuals: the error estimate, and the functions that would reduce it."""

from dataclasses import dataclass, replace

import numpy as np

from ..parallel.collective import map_together
from ..problem.geometry import over_vertices
from .grid import hat
from .local import LocalOperator, LocalSolver, gram_schmidt, shifted_operator
from .spaces import LocalSpace, Spaces

_HISTORY_WEIGHT = 0.3


@dataclass(frozen=True)
class LocalErrors:
    """The error of a multiscale solution, as its neighborhoods see it."""

    #: Squared energy of the error, shared out to the owned fine nodes; a column per scenario.
    squares: np.ndarray
    #: Per local space of this rank: new functions, and the squared relative error each removes.
    proposals: list[tuple[np.ndarray, np.ndarray]]


def local_errors(
    spaces: Spaces, residuals: np.ndarray, shift: float, norms: np.ndarray, propose: bool
) -> LocalErrors:
    """Solve e = Â⁻¹ Σ_k (s M Â⁻¹)^k residuals[:, k] on every patch, with e = 0 on its rim.

    A Galerkin residual is orthogonal to the coarse space, so the error that it causes fades
    within a patch. `residuals` is indexed [node, k, scenario]; `norms` weighs the scenarios
    against each other. Collective.
    """
    region = spaces.region
    residuals = region.window.read(residuals)
    squares = np.zeros((len(region.dofs), residuals.shape[2]))
    place = np.zeros(len(region.dofs), np.int64)

    def solve(space: LocalSpace) -> tuple[np.ndarray, np.ndarray]:
        patch = region.patch(region.members(space.coarse_node))
        operator = shifted_operator(region, patch, shift)
        solver = LocalSolver(operator, patch.rim | region.dirichlet[patch.nodes])
        mass = LocalOperator(patch, region.mass[patch.members].scaled(shift))
        local = residuals.take(patch.nodes, axis=0)
        error = solver.solve(local[:, -1])
        for k in reversed(range(local.shape[1] - 1)):
            error = solver.solve(local[:, k] + mass @ error)

        share = hat(
            region.coordinate.take(patch.nodes, axis=0), region.grid.index(space.coarse_node)
        )
        share = over_vertices(np.add, share, patch.cells) / patch.cells.shape[1]
        energies = region.diffusion[patch.members].energies(patch.cells, error, centred=True)
        energies *= share[:, None]
        for k, column in enumerate(energies.T / patch.cells.shape[1]):
            nodal = np.bincount(patch.cells.ravel(), np.repeat(column, patch.cells.shape[1]))
            squares[patch.nodes, k] += nodal
        if not propose:
            return np.empty((0, 0)), np.empty(0)
        place[patch.nodes] = np.arange(len(patch.nodes))
        candidates = [error]
        if shift:
            # The error at the end alone stalls in tight rock: its history needs functions too.
            candidates.append(
                _HISTORY_WEIGHT * solver.solve(np.hstack([local[:, 0], local.sum(axis=1) / 2]))
            )
        scaled = np.hstack(candidates)
        scaled /= np.resize(norms, scaled.shape[1])
        return _proposal(
            operator, place[space.nodes], space, scaled, energies.sum(axis=0) @ norms**-2
        )

    proposals = map_together(spaces.comm, solve, spaces.local, "Error estimate")
    return LocalErrors(region.window.combine(squares), proposals)


def _proposal(
    operator: LocalOperator,
    support: np.ndarray,
    space: LocalSpace,
    errors: np.ndarray,
    square: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The principal directions of χ · errors, orthogonal to the functions already there."""
    known = space.functions.shape[1]
    columns = np.zeros((operator.size, known + errors.shape[1]))
    columns[support] = np.hstack([space.functions, space.chi[:, None] * errors[support]])
    gram = columns.T @ (operator @ columns)
    old = gram_schmidt(gram[:known, :known])[0]
    new = np.vstack([-old @ (old.T @ gram[:known, known:]), np.eye(errors.shape[1])])
    values, vectors = np.linalg.eigh(new.T @ gram @ new)
    kept = np.flatnonzero(values > 1e-10 * np.trace(gram[known:, known:]))[::-1][:4]
    functions = columns[support] @ (new @ vectors[:, kept] / np.sqrt(values[kept]))
    return functions, square * values[kept] / values[kept].sum()


def enriched(spaces: Spaces, errors: LocalErrors, share: float) -> Spaces:
    """Add the best proposals, as many as account for `share` of the squared error. Collective."""
    mine = np.concatenate([np.empty(0), *(gains for _, gains in errors.proposals)])
    gains = np.sort(np.concatenate(spaces.comm.allgather(mine)))[::-1]
    if not gains.any():
        return spaces
    last = min(np.searchsorted(np.cumsum(gains), share * gains.sum()), len(gains) - 1)
    # The slack takes in ties, which rounding would otherwise decide.
    threshold = gains[last] * (1 - 1e-3)
    local = [
        replace(space, functions=np.hstack([space.functions, functions[:, gains > threshold]]))
        if (gains > threshold).any()
        else space
        for space, (functions, gains) in zip(spaces.local, errors.proposals, strict=True)
    ]
    return Spaces(spaces.region, spaces.settings, local)
