"""All the columns of R: the local functions, then the global ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..fine.space import FineSpace
from ..fine.terms import inner
from .global_functions import GlobalFunctions
from .lifting import lift
from .local_functions import LocalFunctions


@dataclass(frozen=True)
class Functions:
    """R and Rᵀ between fine vectors and coarse vectors, which are whole on every rank.

    Every method is collective.
    """

    local: LocalFunctions | None
    spanning: GlobalFunctions

    @property
    def space(self) -> FineSpace:
        return self.spanning.space

    @property
    def local_size(self) -> int:
        return self.local.size if self.local else 0

    @property
    def size(self) -> int:
        return self.local_size + self.spanning.size

    def on(self, space: FineSpace, keeps_lifting: bool = True) -> "Functions":
        """The same functions, in a space with the same nodes and another medium."""
        local, spanning = self.local, self.spanning
        if local is not None:
            local = LocalFunctions(
                local.region.on(space, keeps_lifting), local.settings, local.local
            )
        return Functions(local, GlobalFunctions.of(space, spanning.values, spanning.shift))

    def mode_numbers(self) -> np.ndarray:
        """Each function's place in its neighborhood. Global functions come after all of those."""
        if self.local is None:
            return np.arange(self.size)
        return np.append(self.local.mode_numbers(), np.full(self.spanning.size, 2**30))

    def owners(self) -> np.ndarray:
        """The rank that answers for each function's row of the coarse system."""
        last = np.full(self.spanning.size, self.space.comm.size - 1)
        return np.append(self.local.owners(), last) if self.local else last

    def prolong(self, coarse: np.ndarray) -> np.ndarray:
        """R z."""
        if self.local and not self.spanning.size:
            return self.local.prolong(coarse)
        fine = (coarse[self.local_size :].T @ self.spanning.values.T).T
        return fine + self.local.prolong(coarse) if self.local else fine

    def restrict(self, fine: Any) -> np.ndarray:
        """Rᵀ f, for dense or sparse columns."""
        coarse = inner(self.space.comm, self.spanning.values, fine)
        return np.vstack([self.local.restrict(fine), coarse]) if self.local else coarse

    def lift(self, data: np.ndarray) -> np.ndarray:
        """Extend Dirichlet values. One less the lifting of one is in the span of R."""
        if self.local is None:
            return self.spanning.lift(data)
        return lift(self.local.region, self.local.settings, self.local.local, data)
