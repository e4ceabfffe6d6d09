"""A growing set of fine vectors, with their Gram matrices."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..basis.global_functions import GlobalFunctions
from ..fine.space import FineSpace
from ..fine.sparse import Product
from ..fine.terms import inner

# A new block counts as orthonormal, and orthogonal to the others, up to this error.
_SKEW = 0.2
# A direction that keeps less than this share of its square is lost in rounding.
_DEPENDENT = 1e-13


class Span:
    """Columns X, and XᵀPX for each matrix P of `products`. Every method is collective.

    The `fixed` columns come first and are only measured. The others, G, are nearly orthonormal in
    K = A + sM, where M and A are the first two products.

    Args:
        restrict: Rᵀ of another space. `cross` then holds RᵀPX for each product.
    """

    def __init__(
        self,
        space: FineSpace,
        products: Sequence[Product],
        shift: float,
        fixed: np.ndarray,
        restrict: Callable[[np.ndarray], np.ndarray] | None = None,
    ):
        self.space, self.shift, self.first = space, shift, fixed.shape[1]
        self._mass, self._stiffness = products[:2]
        self._restrict = restrict or (lambda fine: np.empty((0, fine.shape[1])))
        self._rows, self.count = np.empty((0, space.owned)), 0
        #: Both by product. A matrix that serves as two products is counted once.
        self.gram = {product: np.empty((0, 0)) for product in products}
        self.cross = dict.fromkeys(self.gram, self._restrict(fixed[:, :0]))
        self.append(fixed)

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

    def as_functions(self) -> GlobalFunctions:
        space = self.space
        if space.A not in self.gram:
            return GlobalFunctions.of(space, self.functions, self.shift)
        matrices = map(self.among_functions, (space.M, space.A))
        return GlobalFunctions(space, self.functions, self.shift, *matrices)

    def shifted_gram(self) -> np.ndarray:
        """GᵀKG."""
        return self.among_functions(self._stiffness) + self.shift * self.among_functions(self._mass)

    def append(self, block: np.ndarray, known: Mapping[Product, np.ndarray] | None = None) -> None:
        """Add columns as they are. `known` may hold their Gram matrices in some products."""
        self._keep(block, self._products_with(block, known or {}))

    def extend(self, block: np.ndarray) -> int:
        """Add what is new in the block's span to G, and return the number of columns added."""
        old = slice(self.first, self.count)
        for _ in range(4):
            if not block.shape[1]:
                return 0
            found = self._products_with(block, {})
            in_k = found[self._stiffness][1] + self.shift * found[self._mass][1]
            own, overlap = in_k[self.count :], in_k[old]
            gram = self.shifted_gram()
            along = np.linalg.solve(gram + 1e-14 * np.eye(len(gram)), overlap)
            rest = own - overlap.T @ along
            if np.linalg.norm([own, rest] - np.eye(len(own)), 2, axis=(1, 2)).max() < _SKEW:
                self._keep(block, found)
                return block.shape[1]
            white = unit_directions(rest, np.diagonal(own))
            block = (white.T @ block.T - (along @ white).T @ self.functions.T).T
        return 0

    def _products_with(
        self, block: np.ndarray, known: Mapping[Product, np.ndarray]
    ) -> dict[Product, tuple[np.ndarray, ...]]:
        """By product P: RᵀP·block, and [X, block]ᵀP·block."""
        needed = self.count + block.shape[1]
        if needed > len(self._rows):
            # Rows that are never written take no memory.
            rows = np.empty((4 * needed + 32, self.space.owned))
            rows[: self.count] = self._rows[: self.count]
            self._rows = rows
        self._rows[self.count : needed] = block.T
        found: dict[Product, tuple[np.ndarray, ...]] = {}
        for product in self.gram:
            if product in known:
                # Only a basis's first functions come so, and no other space stands beside them.
                border = inner(self.space.comm, product(self.values), block)
                found[product] = np.empty((0, block.shape[1])), np.vstack([border, known[product]])
                continue
            image = product(block)
            found[product] = (
                self._restrict(image),
                inner(self.space.comm, self._rows[:needed].T, image),
            )
        return found

    def _keep(self, block: np.ndarray, found: dict[Product, tuple[np.ndarray, ...]]) -> None:
        for product, (cross, columns) in found.items():
            border, own = columns[: self.count], columns[self.count :]
            self.gram[product] = np.block(
                [[self.gram[product], border], [border.T, (own + own.T) / 2]]
            )
            self.cross[product] = np.hstack([self.cross[product], cross])
        self.count += block.shape[1]


def unit_directions(gram: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """T with Tᵀ · gram · T = I, without what is tiny against the columns' former `squares`."""
    scale = np.divide(1, np.sqrt(abs(squares)), out=np.zeros(len(gram)), where=squares > 0)
    values, vectors = np.linalg.eigh((gram + gram.T) / 2 * scale * scale[:, None])
    kept = np.flatnonzero(values > _DEPENDENT)[::-1]
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
