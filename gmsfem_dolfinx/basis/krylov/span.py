"""A growing set of vectors, with their Gram matrices."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI

from ...algebra.orthonormal import whitening
from ...algebra.sparse import Product
from ...algebra.terms import inner

# A new block counts as orthonormal, and orthogonal to the others, up to this error.
_SKEW = 0.2


class Span:
    """Columns X, and XᵀPX for some matrices P. Every method is collective.

    The `fixed` columns come first and are only measured. The rest, G, are nearly orthonormal in K.

    Args:
        metric: the matrices P, each with its factor in K. That is 0 if it is only measured in.
        restrict: Rᵀ of another space. `cross` then holds RᵀPX for each matrix.
    """

    #: The product of this matrix with the columns that were added last is kept as `newest`.
    followed: Product | None = None

    def __init__(
        self,
        comm: MPI.Comm,
        rows: int,
        metric: Mapping[Product, float],
        fixed: np.ndarray | None = None,
        restrict: Product | None = None,
    ):
        self.comm, self.metric = comm, metric
        fixed = np.empty((rows, 0)) if fixed is None else fixed
        self._restrict = restrict or (lambda fine: np.empty((0, fine.shape[1])))
        self._rows, self.count, self.first = np.empty((0, rows)), 0, fixed.shape[1]
        #: Matrices that are a sum of others with these factors, and need no products of their own.
        self.sums: dict[Product, dict[Product, float]] = {}
        self.gram = {product: np.empty((0, 0)) for product in metric}
        self.cross = dict.fromkeys(metric, self._restrict(fixed[:, :0]))
        self.append(fixed)

    def shifted_gram(self) -> np.ndarray:
        """GᵀKG."""
        return sum(factor * self.among_functions(P) for P, factor in self.metric.items())  # type: ignore[return-value]

    @property
    def values(self) -> np.ndarray:
        return self._rows[: self.count].T

    @property
    def functions(self) -> np.ndarray:
        """G."""
        return self.values[:, self.first :]

    def among_functions(self, product: Product) -> np.ndarray:
        """GᵀPG."""
        return self.gram[product][self.first :, self.first :]

    def append(self, block: np.ndarray, known: Mapping[Product, np.ndarray] | None = None) -> None:
        """Add columns as they are. `known` may hold their Gram matrices in some products."""
        self._keep(block, self._products_with(block, known or {}))

    def extend(self, block: np.ndarray, image: np.ndarray | None = None) -> int:
        """Add what is new in the block's span to G, and return the number of columns added.

        If the `image` K · block is known, it spares the products of the first pass.
        """
        for _ in range(4):
            if not block.shape[1]:
                return 0
            if image is None:
                found = self._products_with(block, {})
                in_k: Any = sum(factor * found[P][1] for P, factor in self.metric.items())
            else:
                in_k = np.vstack([inner(self.comm, one, image) for one in (self.values, block)])
            own, overlap = in_k[self.count :], in_k[self.first : self.count]
            gram = self.shifted_gram()
            along = np.linalg.solve(gram + 1e-14 * np.eye(len(gram)), overlap)
            rest = own - overlap.T @ along
            if image is None and abs(np.linalg.eigvalsh([own, rest]) - 1).max() < _SKEW:
                self._keep(block, found)
                return block.shape[1]
            white = whitening(rest, np.diagonal(own))[:, ::-1]
            block, image = (white.T @ block.T - (along @ white).T @ self.functions.T).T, None
        return 0

    def _products_with(
        self, block: np.ndarray, known: Mapping[Product, np.ndarray]
    ) -> dict[Product, tuple[np.ndarray, ...]]:
        """By product P: RᵀP·block, and [X, block]ᵀP·block."""
        needed = self.count + block.shape[1]
        if needed > len(self._rows):
            # Rows that are never written take no memory.
            rows = np.empty((4 * needed + 32, len(block)))
            rows[: self.count] = self._rows[: self.count]
            self._rows = rows
        self._rows[self.count : needed] = block.T
        found: dict[Product, tuple[Any, ...]] = {}
        for product in (one for one in self.gram if one not in self.sums):
            if product in known:
                # Only a basis's first functions come so, and no other space stands beside them.
                border = inner(self.comm, product(self.values), block)
                found[product] = np.empty((0, block.shape[1])), np.vstack([border, known[product]])
                continue
            image = product(block)
            found[product] = self._restrict(image), inner(self.comm, self._rows[:needed].T, image)
            if product is self.followed:
                self.newest = image
        for product, parts in self.sums.items():
            found[product] = tuple(sum(a * found[P][k] for P, a in parts.items()) for k in (0, 1))
        return found

    def _keep(self, block: np.ndarray, found: dict[Product, tuple[np.ndarray, ...]]) -> None:
        for product, (cross, columns) in found.items():
            old, gram = self.count, np.empty((len(columns), len(columns)))
            gram[:old, :old], gram[:, old:], gram[old:] = self.gram[product], columns, columns.T
            gram[old:, old:] = (columns[old:] + columns[old:].T) / 2
            self.gram[product], self.cross[product] = gram, np.hstack([self.cross[product], cross])
        self.count += block.shape[1]


class Tests:
    """Fine vectors V that equations are tested with. Each product is made once. Collective."""

    def __init__(self, span: Span, vectors: np.ndarray):
        self.vectors = vectors
        #: PV and GᵀPV, for a matrix P.
        self.image = image = cache(lambda product: product(vectors))
        self.across = cache(lambda product: inner(span.comm, span.functions, image(product)))
