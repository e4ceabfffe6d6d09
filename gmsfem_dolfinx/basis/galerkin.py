"""C = RᵀMR and B = RᵀAR, as sums of dense products over coarse cells."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ..algebra.elements import MATRIX, Elements
from ..algebra.terms import inner
from ..parallel.collective import map_together, reduce_array
from ..parallel.jit import kernel
from .local.functions import LocalFunctions

#: One rank's part of a coarse matrix, which is the sum of all ranks' parts.
type Summand = scipy.sparse.csr_array


@kernel(f"void({MATRIX},i4[::1],i4[::1],{MATRIX},i8)")
def _place_rows(
    functions: np.ndarray, support: np.ndarray, row_of: np.ndarray, block: np.ndarray, first: int
) -> None:
    for index, unknown in enumerate(support):
        if row_of[unknown] >= 0:
            for k in range(functions.shape[1]):
                block[row_of[unknown], first + k] = functions[index, k]


@kernel(f"void({MATRIX},i8[::1],i8[::1],i4[::1],f8[::1])")
def _add_block(
    block: np.ndarray, dofs: np.ndarray, starts: np.ndarray, columns: np.ndarray, data: np.ndarray
) -> None:
    """Add the symmetric part of a dense block, whose `dofs` ascend, to a CSR matrix."""
    for i, row in enumerate(dofs):
        entry = starts[row]
        for j, column in enumerate(dofs):
            while columns[entry] != column:
                entry += 1
            data[entry] += 0.5 * (block[i, j] + block[j, i])


@kernel("b1[::1](i4[:,::1],i4[::1],b1[::1],i4[::1])")
def _touched(
    connectivity: np.ndarray, members: np.ndarray, marked: np.ndarray, coarse_cell: np.ndarray
) -> np.ndarray:
    """For each coarse cell, whether one of the `members` in it has a marked unknown."""
    found = np.zeros(coarse_cell[members].max() + 1, np.bool_)
    for element in members:
        if not found[coarse_cell[element]]:
            for unknown in connectivity[element]:
                found[coarse_cell[element]] |= marked[unknown]
    return found


def _functions_by_cell(
    spaces: LocalFunctions, wanted: np.ndarray | None
) -> dict[int, dict[int, tuple[np.ndarray, np.ndarray]]]:
    """For this rank's coarse cells, the support and the functions of each coarse node there."""
    region, comm = spaces.region, spaces.comm
    by_cell: dict[int, dict[int, tuple[np.ndarray, np.ndarray]]] = defaultdict(dict)
    parcels: list[list[tuple]] = [[] for _ in range(comm.size)]
    marked = np.zeros(len(region.dofs), bool)
    is_near = None if wanted is None else region.reaching(wanted[region.coarse_cell])
    for space in spaces.local:
        node = space.coarse_node
        if not space.functions.size or not (is_near is None or is_near[node]):
            continue
        members = region.members(node)
        marked[space.unknowns] = True
        cells = np.flatnonzero(_touched(region.connectivity, members, marked, region.coarse_cell))
        marked[space.unknowns] = False
        cells = cells if wanted is None else cells[wanted[cells]]
        owners = region.grid.owner[cells]
        for cell in cells[owners == comm.rank]:
            by_cell[cell][node] = space.unknowns, np.ascontiguousarray(space.functions)
        for rank in set(owners.tolist()) - {comm.rank}:
            dofs = region.dofs[space.unknowns]
            parcels[rank].append((node, cells[owners == rank], dofs, space.functions))
    for received in comm.alltoall(parcels):
        for node, cells, dofs, functions in received:
            found = region.find(dofs)
            for cell in cells:
                by_cell[cell][node] = found[found >= 0], np.ascontiguousarray(functions[found >= 0])
    return by_cell


def among_local(
    spaces: LocalFunctions, matrices: Sequence[Elements], wanted: np.ndarray | None = None
) -> list[Summand]:
    """This rank's summand of Rᵀ(matrix)R for each of the region's `matrices`. Collective.

    The results share one pattern. With `wanted`, they sum only the coarse cells that it marks.
    """
    region = spaces.region
    by_cell = _functions_by_cell(spaces, wanted)
    cells = sorted(by_cell)
    reaching = [sorted(by_cell[cell]) for cell in cells]
    pointers = np.cumsum([0, *map(len, reaching)])
    csr = np.ones(pointers[-1], bool), np.concatenate([np.empty(0, int), *reaching]), pointers
    incidence = scipy.sparse.csr_array(csr, shape=(len(cells), region.grid.size))
    node_of = np.repeat(np.arange(region.grid.size), spaces.counts)
    pattern = (incidence.T @ incidence).tocsr()[:, node_of].sorted_indices()[node_of]
    starts, columns = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)
    data = [np.zeros(len(columns)) for _ in matrices]
    row_of = np.full(len(region.dofs), -1, np.int32)

    def add(cell: int) -> None:
        members = region.members(cell)
        members, nodes = members[region.coarse_cell[members] == cell], sorted(by_cell[cell])
        if spaces.is_in_pieces and cell in nodes:
            # Only the elements along the rim of a piece have any functions but its own.
            row_of[by_cell[cell][cell][0]] = 0
            is_inside = (row_of[region.connectivity[members]] == 0).all(axis=1)
            row_of[by_cell[cell][cell][0]] = -1
            add_elements(cell, members[is_inside], [cell])
            members = members[~is_inside]
        add_elements(cell, members, nodes)

    def add_elements(cell: int, members: np.ndarray, nodes: list[int]) -> None:
        patch = region.patch(members, banded=False)
        dofs = np.concatenate([np.arange(*spaces.starts[node : node + 2]) for node in nodes])
        block, first = np.zeros((len(patch.unknowns), len(dofs))), 0
        row_of[patch.unknowns] = np.arange(len(patch.unknowns))
        for node in nodes:
            support, functions = by_cell[cell][node]
            _place_rows(functions, support, row_of, block, first)
            first += functions.shape[1]
        row_of[patch.unknowns] = -1
        for matrix, entries in zip(matrices, data, strict=True):
            if (part := matrix[patch.members]).weights.any():
                product = block.T @ part.apply(patch.connectivity, block)
                _add_block(product, dofs, starts, columns, entries)

    map_together(spaces.comm, add, cells, "Coarse matrices")
    return [scipy.sparse.csr_array((d, columns, starts), shape=pattern.shape) for d in data]


def renewed_summands(
    spaces: LocalFunctions, is_new: np.ndarray, before: LocalFunctions, known: Sequence[Summand]
) -> list[Summand]:
    """Update the summands of C and B that are `known` for the local functions from `before`.

    Only the coarse nodes that `is_new` marks have other functions, or another medium under them.
    Collective.
    """
    region, wanted = spaces.region, np.zeros(spaces.region.grid.size, np.int64)
    for node in region.coarse_nodes[is_new[region.coarse_nodes]]:
        wanted[region.coarse_cell[region.members(node)]] = 1
    is_wanted = reduce_array(spaces.comm, wanted) > 0
    parts = among_local(spaces, [region.mass, region.stiffness], is_wanted)
    is_new_row = np.repeat(is_new, spaces.counts)
    kept = np.flatnonzero(~is_new_row), np.flatnonzero(~np.repeat(is_new, before.counts))
    move = scipy.sparse.csr_array((np.ones(len(kept[0])), kept), shape=(spaces.size, before.size))
    for part in parts:
        part.data *= np.repeat(is_new_row, np.diff(part.indptr)) | is_new_row[part.indices]
    pairs = zip(known, parts, strict=True)
    return [(move @ old @ move.T + part).sorted_indices() for old, part in pairs]


def bordered(
    local: LocalFunctions | None,
    comm: MPI.Comm,
    values: np.ndarray,
    summand: Summand,
    multiply: Callable[[np.ndarray], np.ndarray],
    corner: np.ndarray | None = None,
) -> Summand:
    """A summand among the `local` functions, with rows and columns for the global `values` G.

    `multiply` applies the fine matrix P, and `corner` is GᵀPG if that is known. Collective.
    """
    if not values.shape[1]:
        return summand
    border = np.empty((0, values.shape[1]))
    if local or corner is None:
        image = multiply(values)
        border = local.restrict(image) if local else border
        corner = inner(comm, values, image) if corner is None else corner
    blocks = [border, border.T, (corner + corner.T) / 2]
    right, below, last = (scipy.sparse.csr_array(b * (comm.rank == 0)) for b in blocks)
    return scipy.sparse.block_array([[summand, right], [below, last]], format="csr")
