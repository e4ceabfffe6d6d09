"""A basis as the solver sees it: local functions, then global ones, and their matrices."""

import copy
import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from numpy.linalg import eigh
from petsc4py import PETSc

from ..algebra.blocks import BlockMatrices, block_of
from ..algebra.coupling import Coupling
from ..algebra.elements import Elements
from ..algebra.linear import Operator
from ..algebra.low_rank import LowRankParts, WithLowRank
from ..algebra.matrices import Matrices
from ..algebra.modes import Modes
from ..algebra.terms import add_product, inner
from ..model.costs import factors_kept
from ..model.fine import FineModel
from ..model.fine_matrices import FineMatrices
from ..model.operators import Operators, Transfer, on_all_elements
from ..model.space import Space
from ..parallel.collective import on_root
from ..parallel.options import parse_options
from ..stepping.schemes import Implicit, Scheme
from .galerkin import Summand, among_local, bordered
from .krylov.functions import GlobalFunctions, Lack
from .krylov.span import Span
from .local.functions import LocalFunctions
from .local.lifting import lift
from .local.localized import with_localized
from .matrices import CoarseSolvers, Layout
from .modal import ModalSpace
from .workload import has_low_rank, suits_modes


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
        self._known: dict[str, Any] = {"local": local_part} if local_part else {}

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

    @property
    def is_in_pieces(self) -> bool:
        """Whether it has local functions that do not overlap."""
        return bool(self.local and self.local.is_in_pieces)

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

    def for_steps(self, model: FineModel, scheme: Scheme, placement: str) -> Space:
        given = [*parse_options(model.options), *PETSc.Options().getAll()]
        # A user who says how to lay out or solve the coarse system gets just that.
        is_free = placement == "auto" and not any(name.startswith("coarse_") for name in given)
        is_plain = is_free and self.is_in_pieces and isinstance(scheme, Implicit)
        if not (is_plain and suits_modes(model, self.size)):
            return self.placed(scheme, placement)
        if self._known.get("modes", [None])[0] is not model.matrices:
            summands: Any = self.comm.gather(self._summands_for(model.matrices))

            def diagonalized() -> Modes:
                C, B, *parts = (sum(one[1:], one[0]) for one in zip(*summands, strict=True))
                return Modes(C.toarray(), [B.toarray(), *parts], model.grid.shift, model.changes)

            self._known["modes"] = [model.matrices, on_root(self.comm, diagonalized)]
        return ModalSpace(self, self._known["modes"][1])

    @property
    def rows(self) -> np.ndarray:
        return self._layout.rows if self._layout else np.arange(self.size)

    def whole(self, z: np.ndarray) -> np.ndarray:
        return self._layout.whole(z) if self._layout else z

    def prolong(self, z: np.ndarray) -> np.ndarray:
        z = self.whole(z)
        if self.local is None:
            return (z.T @ self.spanning.values.T).T
        return add_product(self.local.prolong(z), self.spanning.values, z[self.local_size :])

    def restrict(self, fine: Any) -> np.ndarray:
        coarse = inner(self.comm, self.spanning.values, fine)
        coarse = np.vstack([self.local.restrict(fine), coarse]) if self.local else coarse
        return coarse[self._layout.rows] if self._layout else coarse

    def lift(self, data: np.ndarray) -> np.ndarray:
        """One less the lifting of one is in the space, which balances mass."""
        if self.local is None or self.is_in_pieces:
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
            (mass, stiffness), storage = self.summands(), fine.even_storage
            differ = not storage, fine.energy_product is not fine.A
            own = self.galerkin([fine.unit_mass] * differ[0] + [fine.diffusion] * differ[1])
            pairs = zip(differ, (mass / (storage or 1), stiffness), strict=True)
            self._known["norms"] = [own.pop(0) if differs else same for differs, same in pairs]
        return self._known["norms"]

    def _completions(self, wells: Sequence[Coupling]) -> list[np.ndarray]:
        """RᵀUᵀ for each of some matrices UᵀDU."""
        if not wells:
            return []
        columns = scipy.sparse.hstack([one.columns() for one in wells], "csc")
        coarse = CoarseSpace(self.local, self.spanning).restrict(columns)
        return np.hsplit(coarse, np.cumsum([one.D.shape[0] for one in wells])[:-1])

    def _summands_of(self, matrices: Sequence[Any]) -> list[Summand]:
        """For what transfers and wells add to A."""
        wells = [one for one in matrices if isinstance(one, Coupling)]
        found, completions = [], iter(self._completions(wells))
        for matrix in matrices:
            if isinstance(matrix, Transfer):
                found.append(self.galerkin([on_all_elements([matrix])])[0])
                continue
            own = scipy.sparse.csc_array(next(completions))
            summand = scipy.sparse.csr_array(own @ matrix.D @ own.T)
            found.append(scipy.sparse.csr_array(summand.shape) if self.comm.rank else summand)
        return found

    def _summands_for(self, fine: FineMatrices) -> list[Summand]:
        """Those of C, of B with all that is fixed in A, and of each part that varies."""
        operators, parts = self.operators, []
        mass, stiffness = self.summands()
        if fine.springs is not None:
            connectivity = operators.unknowns.connectivity
            weights = operators.unknowns.spread(fine.springs / np.maximum(operators.valence, 1))
            units = np.eye(connectivity.shape[1])
            springs = Elements(weights[connectivity], units[:, :, None] * units)
            stiffness = stiffness + self.galerkin([springs])[0]
        added = self._summands_of([one.matrix for one in fine.additions])
        for one, summand in zip(fine.additions, added, strict=True):
            if one.is_fixed:
                stiffness = stiffness + summand
            else:
                parts.append(summand)
        return [mass, stiffness, *parts]

    def project_matrices(self, fine: FineMatrices) -> Matrices:
        """The space must be `placed`."""
        assert self._layout is not None
        layout, operators = self._layout, self.operators
        summands, low_rank = self._summands_for(fine), None
        if self.is_in_pieces and has_low_rank(fine, self.size) and not self._has_blocks:
            varying = [one for one in fine.additions if not one.is_fixed]
            means = np.array([one.change[1:].mean() for one in varying])
            summands[1:] = [summands[1] + sum(map(operator.mul, summands[2:], means))]
            low_rank = LowRankParts(layout.comm, self._factors_of(fine.parts), means)
        C, B, *parts = map(layout.matrix, summands)
        if self._solvers.is_dense(layout.comm.size == 1, fine.scenarios) and not self._has_blocks:
            C, B, *parts = (matrix.convert("dense") for matrix in (C, B, *parts))
        kept = factors_kept(24 * self._solvers.entries() / layout.comm.size + 1)
        modes = self.mode_numbers()[layout.rows]
        matrices = BlockMatrices(C, B, self._solvers.method, fine.options, modes, parts, kept)
        if self._has_blocks and (operators.transfers or fine.additions):
            matrices.diffusion = Operator(layout.matrix(self.norm_summands()[1]))
        return WithLowRank(matrices, low_rank) if low_rank else matrices

    def _factors_of(self, wells: Sequence[Any]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each well's matrix on this rank's rows, in the form that `LowRankParts` takes."""
        pairs = zip(self._completions(wells), (eigh(one.D.toarray()) for one in wells), strict=True)
        return [(own[self.rows] @ vectors, values) for own, (values, vectors) in pairs]
