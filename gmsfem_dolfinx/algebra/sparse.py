"""Sum element matrices into sparse rows, and multiply by them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..parallel.collective import together
from ..parallel.exchange import Route, Window
from ..parallel.jit import kernel
from .coupling import Coupling
from .elements import CONNECTIVITY, MATRIX, TEMPLATES, Elements
from .linear import petsc_indices
from .terms import in_rows
from .unknowns import Unknowns

_STARTS, _INDICES, _VALUES = "i8[::1]", "i4[::1]", "f8[::1]"
# A matrix has few rows if it has less than one in so many of the entries.
_FEW = 20


@kernel(f"Tuple(({_STARTS},{_STARTS}))({CONNECTIVITY},i8)")
def _incidence(connectivity: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of the first `rows` unknowns, its places in the flattened `connectivity`."""
    flat, starts = connectivity.reshape(-1), np.zeros(rows + 1, np.int64)
    for unknown in flat:
        if unknown < rows:
            starts[unknown + 1] += 1
    for row in range(rows):
        starts[row + 1] += starts[row]
    cursor, places = starts.copy(), np.empty(starts[-1], np.int64)
    for place, unknown in enumerate(flat):
        if unknown < rows:
            # Eight bits hold the vertex, which spares the readers a division.
            element, corner = divmod(place, connectivity.shape[1])
            places[cursor[unknown]] = element << 8 | corner
            cursor[unknown] += 1
    return starts, places


@kernel(f"Tuple(({_STARTS},{_INDICES}))({CONNECTIVITY},{_STARTS},{_STARTS},b1[:,::1],i8)")
def _pattern(
    connectivity: np.ndarray,
    first: np.ndarray,
    places: np.ndarray,
    coupled: np.ndarray,
    unknowns: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Starts and columns of the rows. Each row begins with its diagonal entry."""
    rows, count = len(first) - 1, 0
    starts, seen = np.zeros(rows + 1, np.int64), np.full(unknowns, -1, np.int32)
    # Pages of this generous array that stay untouched take no memory.
    columns = np.empty(rows + len(places) * connectivity.shape[1], np.int32)
    for row in range(rows):
        columns[count], seen[row] = row, row
        count += 1
        for place in places[first[row] : first[row + 1]]:
            for j in range(connectivity.shape[1]):
                unknown = connectivity[place >> 8, j]
                if coupled[place & 255, j] and seen[unknown] != row:
                    columns[count], seen[unknown] = unknown, row
                    count += 1
        starts[row + 1] = count
    return starts, columns[:count]


@kernel(
    f"{_VALUES}({MATRIX},{TEMPLATES},{CONNECTIVITY},{_STARTS},{_STARTS},{_STARTS},{_INDICES},i8)"
)
def _entries(
    weights: np.ndarray,
    templates: np.ndarray,
    connectivity: np.ndarray,
    first: np.ndarray,
    places: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    unknowns: int,
) -> np.ndarray:
    size, data, row_values = connectivity.shape[1], np.empty(len(columns)), np.zeros(unknowns)
    for row in range(len(first) - 1):
        for number in range(np.uint64(first[row]), np.uint64(first[row + 1])):
            element, i = np.uint64(places[number] >> 8), np.uint64(places[number] & 255)
            for k in range(len(templates)):
                for j in range(size):
                    value = weights[element, k] * templates[k, i, j]
                    row_values[np.uint32(connectivity[element, j])] += value
            if not len(templates):
                for j in range(size):
                    value = weights[element, np.int64(i) * size + j]
                    row_values[np.uint32(connectivity[element, j])] += value
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column = np.uint32(columns[entry])
            data[entry], row_values[column] = row_values[column], 0.0
    return data


@kernel(
    f"void({_STARTS},{_INDICES},{_VALUES},{_VALUES},f8[:,:],f8[:,:],{MATRIX})",
    fastmath={"contract"},
)
def _multiply(
    starts: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    sums: np.ndarray,
    owned: np.ndarray,
    foreign: np.ndarray,
    result: np.ndarray,
) -> None:
    """result[k, i] = Σ_j a_ij (x_jk − x_ik) + sums_i x_ik.

    Four columns at once take less time than two apart, so the last is repeated to fill up four.
    """
    rows, count, done = len(owned), owned.shape[1], 0
    if count > 1:
        x = np.empty((rows + len(foreign), 4))
        while count - done > 1:
            taken = (done, done + 1, min(done + 2, count - 1), min(done + 3, count - 1))
            for row in range(len(x)):
                for k in range(4):
                    x[row, k] = (
                        owned[row, taken[k]] if row < rows else foreign[row - rows, taken[k]]
                    )
            for row in range(rows):
                a, b, c, d = x[row, 0], x[row, 1], x[row, 2], x[row, 3]
                p, q, r, s = sums[row] * a, sums[row] * b, sums[row] * c, sums[row] * d
                for entry in range(np.uint64(starts[row] + 1), np.uint64(starts[row + 1])):
                    j, value = np.uint32(columns[entry]), data[entry]
                    p += value * (x[j, 0] - a)
                    q += value * (x[j, 1] - b)
                    r += value * (x[j, 2] - c)
                    s += value * (x[j, 3] - d)
                result[taken[0], row], result[taken[1], row] = p, q
                result[taken[2], row], result[taken[3], row] = r, s
            done += 4
    y = np.empty(rows + len(foreign))
    for k in range(done, count):
        for row in range(len(y)):
            y[row] = owned[row, k] if row < rows else foreign[row - rows, k]
        for row in range(rows):
            total = sums[row] * y[row]
            for entry in range(np.uint64(starts[row] + 1), np.uint64(starts[row + 1])):
                total += data[entry] * (y[np.uint32(columns[entry])] - y[row])
            result[k, row] = total


@kernel(
    f"Tuple(({_STARTS},{_STARTS},{_VALUES}))({_STARTS},{_INDICES},{_VALUES},{_VALUES},{_STARTS},i8)"
)
def _free_rows(
    starts: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    sums: np.ndarray,
    number: np.ndarray,
    first: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sorted CSR rows in global numbers. Where `number` is −1, the row is the identity's."""
    ends, count = np.zeros(len(starts), np.int64), 0
    numbers, values = np.empty(len(columns), np.int64), np.empty(len(columns))
    for row in range(len(starts) - 1):
        numbers[count], values[count] = first + row, 1.0
        count += 1
        if number[row] >= 0:
            beside = 0.0
            for entry in range(np.uint64(starts[row] + 1), np.uint64(starts[row + 1])):
                beside += data[entry]
            values[count - 1] = sums[row] - beside
            for entry in range(np.uint64(starts[row] + 1), np.uint64(starts[row + 1])):
                column, place = number[np.uint32(columns[entry])], count
                if column >= 0:
                    while place > ends[row] and numbers[place - 1] > column:
                        numbers[place], values[place] = numbers[place - 1], values[place - 1]
                        place -= 1
                    numbers[place], values[place] = column, data[entry]
                    count += 1
        ends[row + 1] = count
    return ends, numbers[:count], values[:count]


class Pattern:
    """Where the rows of this rank's owned unknowns have entries. Every method is collective.

    A rank borrows the neighbors' elements that touch its unknowns, so that its rows are complete.
    `coupled` says which vertices of an element share an entry; by default all do.
    """

    def __init__(self, unknowns: Unknowns, coupled: np.ndarray | None = None):
        self.comm, self.owned, self.first = unknowns.comm, unknowns.owned, unknowns.first
        comm, owned = self.comm, self.owned
        connectivity, dofs = unknowns.connectivity, unknowns.dofs
        touching, vertex = np.nonzero(connectivity >= owned)
        owners = unknowns.window.owners(dofs[connectivity[touching, vertex]])
        self._lent, ranks = np.divmod(np.unique(touching * comm.size + owners), comm.size)
        self._route = Route(comm, ranks)
        borrowed = self._route.send(dofs[connectivity[self._lent]])
        everyone = np.unique(np.concatenate([dofs[owned:], borrowed.ravel()]))
        self._foreign = everyone[(everyone < self.first) | (everyone >= self.first + owned)]
        self._window = Window(comm, owned, self._foreign)
        self._connectivity = connectivity
        if comm.size > 1:
            self._connectivity = np.vstack([self._local(dofs)[connectivity], self._local(borrowed)])
        self._count = owned + len(self._foreign)
        if coupled is None:
            coupled = np.ones((connectivity.shape[1],) * 2, bool)
        self._incidence = _incidence(self._connectivity, owned)
        self.starts, self.columns = _pattern(
            self._connectivity, *self._incidence, coupled, self._count
        )

    def _local(self, dofs: np.ndarray) -> np.ndarray:
        is_mine = (dofs >= self.first) & (dofs < self.first + self.owned)
        foreign = self.owned + np.searchsorted(self._foreign, dofs)
        return np.where(is_mine, dofs - self.first, foreign).astype(np.int32)

    def assemble(self, elements: Elements, ignores_constants: bool = False) -> "SparseMatrix":
        """The sum of the matrices. Its row sums are exactly 0 if it `ignores_constants`."""
        weights = elements.weights
        if self.comm.size > 1:
            weights = np.vstack([weights, self._route.send(weights[self._lent])])
        data = _entries(
            weights, elements.templates, self._connectivity, *self._incidence,
            self.starts, self.columns, self._count,
        )  # fmt: skip
        if ignores_constants or not self.owned:
            return SparseMatrix(self, data, np.zeros(self.owned))
        return SparseMatrix(self, data, np.add.reduceat(data, self.starts[:-1]))

    def foreign(self, values: np.ndarray) -> np.ndarray:
        """The rows of a fine vector that this rank's rows reach, but that it does not own."""
        return values[:0] if self.comm.size == 1 else self._window.read(values)


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """A fine matrix, kept as its entries beside the diagonal and its row sums.

    Products use differences of neighboring values. So a stiff region that floats at some level
    leaks nothing through rounding, however high the contrast.
    """

    pattern: Pattern
    data: np.ndarray
    sums: np.ndarray
    #: Matrices of wells that are added to it, each with its factor.
    couplings: tuple[tuple[float, Coupling], ...] = ()

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """The product with each column. Collective."""
        pattern, result = self.pattern, np.empty(vectors.shape[::-1])
        foreign = pattern.foreign(vectors)
        _multiply(pattern.starts, pattern.columns, self.data, self.sums, vectors, foreign, result)
        for factor, coupling in self.couplings:
            result[:, coupling.rows] += factor * coupling.on_rows(vectors).T
        return result.T

    def plus(self, factor: float, other: "SparseMatrix | Coupling") -> "SparseMatrix":
        if isinstance(other, Coupling):
            return replace(self, couplings=self.couplings + ((factor, other),) * bool(factor))
        assert not other.couplings
        data = factor * other.data
        data += self.data
        return replace(self, data=data, sums=self.sums + factor * other.sums)

    def plus_diagonal(self, diagonal: np.ndarray) -> "SparseMatrix":
        return replace(self, sums=self.sums + diagonal)

    def beyond(self, part: "SparseMatrix") -> "FewRows | None":
        """This matrix less a part that has no couplings, if few rows are left. Collective."""
        pattern, sums = self.pattern, self.sums - part.sums
        entries = np.flatnonzero(self.data != part.data)
        rows = np.searchsorted(pattern.starts, entries, "right") - 1
        if pattern.comm.allreduce(_FEW * len(entries) - len(self.data)) > 0:
            return None
        values, own = self.data[entries] - part.data[entries], np.flatnonzero(sums)
        # Each entry is taken off the diagonal again, which then holds the row's sum.
        places = np.concatenate([rows, rows, own]), np.r_[pattern.columns[entries], rows, own]
        return FewRows(
            pattern, np.concatenate([values, -values, sums[own]]), places, self.couplings
        )

    def to_petsc(self, free: np.ndarray) -> PETSc.Mat:
        """For PETSc, with rows and columns of the identity at unknowns not `free`. Collective."""
        pattern = self.pattern
        number = np.where(free, pattern.first + np.arange(pattern.owned), -1)
        number = np.concatenate([number, pattern.foreign(number)])
        starts, columns, values = _free_rows(
            pattern.starts, pattern.columns, self.data, self.sums, number, pattern.first
        )
        if self.couplings:
            added = sum(factor * one.free_rows(free) for factor, one in self.couplings)
            total: Any = scipy.sparse.csr_array((values, columns, starts), added.shape) + added  # type: ignore[attr-defined]
            total.sort_indices()
            starts, columns, values = total.indptr, total.indices, total.data
        with together(pattern.comm):
            csr = petsc_indices(starts), petsc_indices(columns), values
        # On one rank PETSc can use the arrays as they are, which saves a copy.
        matrix = PETSc.Mat()
        create = matrix.createAIJWithArrays if pattern.comm.size == 1 else matrix.createAIJ
        create(((pattern.owned, None),) * 2, csr=csr, comm=pattern.comm)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix


class FewRows:
    """A fine matrix that is zero in most rows. Its products are sparse, and cheap."""

    def __init__(
        self,
        pattern: Pattern,
        values: np.ndarray,
        places: tuple[np.ndarray, np.ndarray],
        couplings: tuple[tuple[float, Coupling], ...],
    ):
        self._pattern, self._couplings = pattern, couplings
        (self._rows, row), (self._read, column) = (
            np.unique(k, return_inverse=True) for k in places
        )
        shape = len(self._rows), len(self._read)
        self._compact = scipy.sparse.csr_array((values, (row, column)), shape)

    def __call__(self, vectors: np.ndarray) -> Any:
        """Collective."""
        mine, theirs = np.split(self._read, [np.searchsorted(self._read, len(vectors))])
        read = np.vstack([vectors[mine], self._pattern.foreign(vectors)[theirs - len(vectors)]])
        own = in_rows(self._compact @ read, self._rows, len(vectors))
        return sum((factor * one.sparse(vectors) for factor, one in self._couplings), own)


#: A matrix that multiplies columns when it is called.
type Product = Callable[[np.ndarray], np.ndarray]
