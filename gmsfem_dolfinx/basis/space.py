"""A basis as the solver sees it: local functions, then global ones, and their matrices."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ..algebra.blocks import BlockMatrices, block_of
from ..algebra.elements import Elements
from ..algebra.linear import Operator
from ..algebra.terms import inner
from ..model.costs import factors_kept
from ..model.fine_matrices import FineMatrices
from ..model.operators import Operators, Transfer, on_all_elements
from ..model.space import Space
from ..stepping.schemes import Scheme
from .galerkin import Summand, among_local, bordered
from .krylov.functions import GlobalFunctions, Lack
from .krylov.span import Span
from .local.functions import LocalFunctions
from .local.lifting import lift
from .local.localized import with_localized
from .matrices import CoarseSolvers, Layout


class CoarseSpace(Space):
    """The span of some `local` functions, if there are any, and of some global ones.

    Until it is `placed`, its vectors are whole on every rank.

    Args:
        local_part: this rank's summands of C and B among the local functions, if they are known.
    """

    def __init__(
        self,
        local: LocalFunctions | None,
        spanning: GlobalFunctions,
        local_part: list[Summand] | None = None,
    ):
        self.local, self.spanning, self.operators = local, spanning, spanning.operators
        self.local_size, self.comm = local.size if local else 0, self.operators.comm
        self.size = self.local_size + spanning.size
        #: Local functions per coarse node, indexed [z, y, x].
        self.counts = local.counts.reshape(local.region.grid.shape[::-1]) if local else None
        self._solvers = CoarseSolvers(self.comm, self.size, self.counts)
        self._layout: Layout | None = None
        self._has_blocks = False
        # Placed copies share this, so that no product is made twice.
        self._known = {"local": local_part} if local_part else {}

    @classmethod
    def of(cls, operators: Operators, local: LocalFunctions | None = None) -> "CoarseSpace":
        """A space with no global functions."""
        return cls(local, GlobalFunctions.of(operators, np.empty((operators.owned, 0)), 0.0))

    def on(self, operators: Operators, keeps_lifting: bool = True) -> "CoarseSpace":
        """The same functions, with the matrices of another medium on the same unknowns."""
        if operators is self.operators and keeps_lifting:
            return self
        local, spanning = self.local, self.spanning
        if local is not None:
            region = local.region.on(operators, keeps_lifting)
            local = LocalFunctions(region, local.settings, local.local)
        return CoarseSpace(local, GlobalFunctions.of(operators, spanning.values, spanning.shift))

    def with_global(self, spanning: GlobalFunctions) -> "CoarseSpace":
        """The same local functions, with other global ones."""
        return CoarseSpace(self.local, spanning, self._known.get("local"))

    def extended(self, lack: Lack) -> "CoarseSpace":
        """With what is new in the lacking shapes, as further global functions."""
        if not lack.shapes.shape[1]:
            return self
        span = Span(self.comm, self.operators.owned, lack.metric)
        span.append(self.spanning.values)
        span.extend(lack.shapes)
        return self.with_global(GlobalFunctions.spanning(self.operators, span, lack.shift))

    def localized(self, lack: Lack) -> "CoarseSpace":
        """With what is new in the lacking shapes, cut into further local functions."""
        if not (self.local and lack.spare and lack.shapes.shape[1]):
            return self
        local = with_localized(self.local, lack.shapes, lack.shift, *lack.spare)
        return CoarseSpace(local, self.spanning)

    def mode_numbers(self) -> np.ndarray:
        """Each function's place in its neighborhood. Global functions come after all of those."""
        if self.local is None:
            return np.arange(self.size)
        return np.append(self.local.mode_numbers(), np.full(self.spanning.size, 2**30))

    def owners(self) -> np.ndarray:
        """The rank that answers for each function's row of the coarse system."""
        last = np.full(self.spanning.size, self.comm.size - 1)
        return np.append(self.local.owners(), last) if self.local else last

    def can_be_factored(self) -> bool:
        return self._solvers.factors_needed() <= 1

    def default_blocks(self) -> list[int]:
        return self._solvers.default_blocks()

    def placed(self, scheme: Scheme, placement: str) -> "CoarseSpace":
        comm, blocks = self.comm, scheme.blocks or (1,)
        placement = self._solvers.placement(placement, scheme.blocks_at_once)
        block, placed = block_of(self.mode_numbers(), blocks), copy.copy(self)
        owners = block % comm.size if placement == "blocks" and len(blocks) > 1 else self.owners()
        placed._layout = Layout(comm, block, None if placement == "whole" else owners)  # noqa: SLF001
        placed._has_blocks = scheme.needs_blocks  # noqa: SLF001
        return placed

    @property
    def rows(self) -> np.ndarray:
        return self._layout.rows if self._layout else np.arange(self.size)

    def whole(self, z: np.ndarray) -> np.ndarray:
        return self._layout.whole(z) if self._layout else z

    def prolong(self, z: np.ndarray) -> np.ndarray:
        z = self.whole(z)
        if self.local and not self.spanning.size:
            return self.local.prolong(z)
        fine = (z[self.local_size :].T @ self.spanning.values.T).T
        return fine + self.local.prolong(z) if self.local else fine

    def restrict(self, fine: Any) -> np.ndarray:
        coarse = inner(self.comm, self.spanning.values, fine)
        coarse = np.vstack([self.local.restrict(fine), coarse]) if self.local else coarse
        return coarse[self._layout.rows] if self._layout else coarse

    def lift(self, data: np.ndarray) -> np.ndarray:
        """One less the lifting of one is in the space, which balances mass."""
        if self.local is None:
            return self.spanning.lift(data)
        return lift(self.local.region, self.local.settings, self.local.local, data)

    def _among_local(self, matrices: Sequence[Elements]) -> list[Summand]:
        if self.local is None or not matrices:
            return [scipy.sparse.csr_array((0, 0)) for _ in matrices]
        return among_local(self.local, [*map(self.local.region.elements, matrices)])

    def galerkin(self, matrices: Sequence[Elements]) -> list[Summand]:
        """This rank's summand of Rᵀ(matrix)R for each of some matrices."""
        apply, values = self.operators.unknowns.apply, self.spanning.values
        pairs = zip(self._among_local(matrices), matrices, strict=True)
        return [bordered(self.local, self.comm, values, own, partial(apply, m)) for own, m in pairs]

    def local_summands(self) -> list[Summand]:
        """This rank's summands of C and B among the local functions."""
        if "local" not in self._known:
            matrices = [self.operators.mass, self.operators.stiffness]
            self._known["local"] = self._among_local(matrices)
        return self._known["local"]

    def summands(self) -> list[Summand]:
        """This rank's summands of C = RᵀMR and B = RᵀAR."""
        if "whole" not in self._known:
            operators, spanning = self.operators, self.spanning
            border = partial(bordered, self.local, self.comm, spanning.values)
            mass, stiffness = self.local_summands()
            self._known["whole"] = [
                border(mass, lambda values: operators.M(values), spanning.mass),
                border(stiffness, lambda values: operators.A(values), spanning.stiffness),
            ]
        return self._known["whole"]

    def norm_summands(self) -> list[Summand]:
        """The same for the L2 norm and the energy norm, which mostly are those very matrices."""
        if "norms" not in self._known:
            fine = self.operators
            differ = fine.l2_product is not fine.M, fine.energy_product is not fine.A
            own = self.galerkin([fine.unit_mass] * differ[0] + [fine.diffusion] * differ[1])
            pairs = zip(differ, self.summands(), strict=True)
            self._known["norms"] = [own.pop(0) if differs else same for differs, same in pairs]
        return self._known["norms"]

    def _summand_of(self, matrix: Any) -> Summand:
        if isinstance(matrix, Transfer):
            return self.galerkin([on_all_elements([matrix])])[0]
        as_built = CoarseSpace(self.local, self.spanning)
        means = scipy.sparse.csr_array(as_built.restrict(matrix.columns()))
        summand = scipy.sparse.csr_array(means @ matrix.D @ means.T)
        return scipy.sparse.csr_array(summand.shape) if self.comm.rank else summand

    def project_matrices(self, fine: FineMatrices) -> BlockMatrices:
        """With what wells, changing transfers and springs add to B. The space must be `placed`."""
        assert self._layout is not None
        layout, operators, parts = self._layout, self.operators, []
        mass, stiffness = self.summands()
        if fine.springs is not None:
            connectivity = operators.unknowns.connectivity
            weights = operators.unknowns.spread(fine.springs / np.maximum(operators.valence, 1))
            units = np.eye(connectivity.shape[1])
            springs = Elements(weights[connectivity], units[:, :, None] * units)
            stiffness = stiffness + self.galerkin([springs])[0]
        for one in fine.additions:
            if one.is_fixed:
                stiffness = stiffness + self._summand_of(one.matrix)
            else:
                parts.append(self._summand_of(one.matrix))
        C, B, *parts = map(layout.matrix, (mass, stiffness, *parts))
        if self._solvers.is_dense(layout.comm.size == 1, fine.scenarios) and not self._has_blocks:
            C, B, *parts = (matrix.convert("dense") for matrix in (C, B, *parts))
        kept = factors_kept(24 * self._solvers.entries() / layout.comm.size + 1)
        modes = self.mode_numbers()[layout.rows]
        matrices = BlockMatrices(C, B, self._solvers.method, fine.options, modes, parts, kept)
        if self._has_blocks and (operators.transfers or fine.additions):
            matrices.diffusion = Operator(layout.matrix(self.norm_summands()[1]))
        return matrices
