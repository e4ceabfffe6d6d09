"""Global functions, which span the whole domain, and what an estimate asks to add to a basis."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...algebra.orthonormal import whitening
from ...algebra.sparse import Product
from ...algebra.terms import inner
from ...model.operators import Operators
from .span import Span

# Up to this contrast, one projection is exact enough. A second doubles the cost of the lifting.
_ONE_PASS = 1e5


@dataclass(frozen=True)
class GlobalFunctions:
    """The columns G of a fine vector, zero on Dirichlet sides. Every method is collective."""

    operators: Operators
    values: np.ndarray
    #: The s in K = A + sM that the latest of them were made with.
    shift: float
    #: GᵀMG and GᵀAG.
    mass: np.ndarray
    stiffness: np.ndarray

    @classmethod
    def of(cls, operators: Operators, values: np.ndarray, shift: float) -> "GlobalFunctions":
        mass = stiffness = np.empty((0, 0))
        if values.shape[1]:
            mass = inner(operators.comm, values, operators.M(values))
            stiffness = inner(operators.comm, values, operators.A(values))
        return cls(operators, values, shift, (mass + mass.T) / 2, (stiffness + stiffness.T) / 2)

    @classmethod
    def spanning(cls, operators: Operators, span: Span, shift: float) -> "GlobalFunctions":
        """The functions of a `Span`, with its Gram matrices if it has the right ones."""
        if not {operators.M, operators.A} <= set(span.gram):
            return cls.of(operators, span.functions, shift)
        matrices = map(span.among_functions, (operators.M, operators.A))
        return cls(operators, span.functions, shift, *matrices)

    @property
    def size(self) -> int:
        return self.values.shape[1]

    def lift(self, data: np.ndarray) -> np.ndarray:
        """Extend Dirichlet values by the combination of the functions that is least in K."""
        operators, white = self.operators, whitening(self.stiffness + self.shift * self.mass)
        # The data's jump can outweigh the result by the contrast. A high one needs a second pass.
        for _ in range((1 + (operators.contrast > _ONE_PASS)) * bool(data.shape[1])):
            shifted = operators.A(data) + self.shift * operators.M(data)
            image = inner(operators.comm, self.values, shifted)
            data = data - self.values @ (white @ (white.T @ image))
        return data


@dataclass(frozen=True)
class Lack:
    """Fine vectors that would lower the error of a space."""

    shapes: np.ndarray
    #: The s of K = A + sM, in which they are measured, and the factor of each matrix in K.
    shift: float
    metric: Mapping[Product, float] = field(default_factory=dict)
    #: If they may be cut into local functions: how much of them may be left out, in K and at any
    #: one unknown.
    spare: tuple[float, float] | None = None
