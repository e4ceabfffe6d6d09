"""The split step of Efendiev, Pun and Vabishchevich (2021), and its stability.

With δ⁺ = zⁿ − zⁿ⁻¹, δ⁻ = zⁿ⁻¹ − zⁿ⁻² and r = τ (f − B zⁿ⁻¹), it is

    (μC₁ + τσB₁) δ⁺ = r − (C − μC₁) δ⁻,

where C₁ and B₁ are the diagonal blocks, or the lower triangle with half of them. With the diagonal
blocks it is stable exactly if μC₁ + τσB₁/2 ≥ C/2 + τB/4. The symmetric variant is
δ⁺ = δ⁻ + P⁻¹(r − K δ⁻), where P is a forward and a backward block sweep on K = C + τB.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from slepc4py import SLEPc

from ..algebra.blocks import block_nest
from ..algebra.linear import Operator
from ..errors import InputError, RunError
from ..parallel.options import scoped_options
from .implicit import ImplicitStepper
from .stepper import State, Stepper

# Stable split runs overshoot backward Euler's bound by small factors; unstable ones without end.
_GROWTH_ALLOWED = 30


class SplitStepper(Stepper):
    """Backward Euler takes the `startup` steps, and a last one that is cut short.

    Its memory holds, per scenario, the norm of an increment that the data so far can explain.
    """

    def __init__(self, model: Any, split: Any):
        self.model, self.matrices, self.step = model, model.matrices, model.grid.lengths[0]
        self.blocks, self.weights, self.coupling = split.blocks, split.weights, split.coupling
        self._initial_load = model.initial_load
        self._unsplit = ImplicitStepper(model, min(split.startup, model.grid.steps))
        self._levels, self._is_started = range(split.startup + 1, model.grid.whole_steps + 1), False

    def __call__(self, level: int, z: np.ndarray, last: np.ndarray) -> np.ndarray:
        if level not in self._levels:
            return self._unsplit(level, z, last)
        if not self._is_started:
            last = self._start(level, z, last)
        increment = self.solver(self.model.residual(level, z) * self.step - self._lagged(last))
        return increment + last if self.coupling == "symmetric" else increment

    def _start(self, level: int, z: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Change from the unsplit factor to those of the blocks, and return the first δ⁻."""
        model, dot, inverse = self.model, self.matrices.dot, self._unsplit.solver(1)[0]
        shapes = model.loads[0].shapes.T
        self._shape_norms = self.step * np.sqrt(abs(dot(shapes, inverse(shapes))))
        if level == self._levels.start:
            # Splitting can spread an increment over functions that cancelled in it.
            diagonal = inverse.matrix.getDiagonal().array.copy()
            coming = inverse(model.residual(level, z) * self.step)
            if level == 2 and dot(self._initial_load, self._initial_load).any():
                # The first δ⁻ starts from the initial state's projection. The trace of B settles
                # that where the storage is zero.
                last = z - model.solver(0, 1, 1e-11 * self.step)(self._initial_load)
            parts = abs(last) + abs(coming) + 1e-9 * abs(z)
            self.memory = {"explained": np.sqrt(dot(parts, diagonal * parts))}
        del inverse
        self._unsplit.release()
        self._factor_blocks()
        self._is_started = True
        return last

    def _factor_blocks(self) -> None:
        matrices, (mu, sigma), step = self.matrices, self.weights, self.step
        fields, is_symmetric = matrices.fields(self.blocks), self.coupling == "symmetric"
        everything, diagonal = np.ones((len(fields), len(fields))), np.eye(len(fields))
        part, sweep = {
            "diagonal": (diagonal, "additive"),
            "triangular": (np.tril(everything) - diagonal / 2, "multiplicative"),
            "symmetric": (everything, "symmetric_multiplicative"),
        }[self.coupling]
        implicit = block_nest(matrices.combination(mu, step * sigma, factored=True), fields, part)
        self.solver = matrices.block_solver(implicit, fields, sweep, approximate=is_symmetric)
        if is_symmetric:
            self._lagged = Operator(matrices.combination(1, step))
        else:
            self._lagged = Operator(block_nest(matrices.C, fields, 1 - mu * part))

    def watch(self, state: State, watched: int) -> None:
        """Backward Euler keeps ‖δⁿ⁺¹‖ ≤ ‖δⁿ‖ + τ ‖fⁿ⁺¹ − fⁿ‖, in the norms of K and K⁻¹."""
        if not (self._is_started and state.level in self._levels):
            return
        matrices, last, [load] = self.matrices, state.last, self.model.loads
        levels = range(max(watched, 2), state.level + 1)
        changes = np.diff([load.coefficients(load.weights[level]) for level in levels], axis=0)
        explained = self.memory["explained"] + abs(changes).sum(axis=0) @ self._shape_norms
        self.memory = {"explained": explained}
        image = matrices.mass(last) + self.step * matrices.stiffness(last)
        if not (np.sqrt(abs(matrices.dot(last, image))) <= _GROWTH_ALLOWED * explained).all():
            raise RunError(
                "The solution grew beyond what its data can explain by t = "
                f"{self.model.grid.times[state.level]:g} (step {state.level}): the split scheme "
                'is unstable here. Use coupling = "diagonal" with the default mu and sigma, '
                'coupling = "symmetric", or scheme = "corrected".'
            )


def _stability_ratio(matrices: Any, blocks: Sequence[int], weights: Any, step: float) -> float:
    """The largest ratio of the stability condition's right side to its left. Up to 1 is stable."""
    (mu, sigma), fields = weights, matrices.fields(blocks)
    left = matrices.combination(mu, step * sigma / 2, factored=True)
    left = block_nest(left, fields, np.eye(len(fields)))
    solver = matrices.block_solver(left, fields, "additive", approximate=False)

    eps = SLEPc.EPS().create(matrices.comm)
    eps.setOptionsPrefix("stability_")
    eps.setOperators(matrices.combination(0.5, step / 4), solver.matrix)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    eps.setDimensions(1, min(matrices.C.size[0], 60))
    eps.setTolerances(1e-5, 500)
    eps.setPurify(False)
    with scoped_options("stability_", {}, matrices.options):
        eps.setFromOptions()
        eps.getST().setKSP(solver.ksp)
        eps.solve()
    found = eps.getEigenvalue(0).real if eps.getConverged() else None
    eps.destroy()
    if found is None:
        raise RunError(
            "The stability check did not converge. Use the default mu and sigma, which need "
            "none, or check the PETSc options with the prefix stability_."
        )
    return found


def check_stability(matrices: Any, blocks: Sequence[int], weights: Any, step: float) -> None:
    """Refuse μ and σ that are unstable for these matrices and this step."""
    (mu, sigma), always = weights, len(blocks) / 2
    if min(mu, sigma) >= always:
        return

    def ratio(weights: np.ndarray) -> float:
        return _stability_ratio(matrices, blocks, weights, step)

    given = np.array([mu, sigma])
    if ratio(given) <= 1:
        return
    # Raise only what is below p/2, toward p/2, as little as will do.
    unsafe, safe = given, np.maximum(given, always)
    while (safe - unsafe).max() > 2e-3:
        middle = (safe + unsafe) / 2
        unsafe, safe = (unsafe, middle) if ratio(middle) <= 1 else (middle, safe)
    rounded_up = np.ceil(safe * (1 + 2e-5) * 1000) / 1000
    safe = np.where(given >= always, given, np.minimum(rounded_up, always))
    raise InputError(
        f"The split {list(blocks)} with mu = {mu:g} and sigma = {sigma:g} is unstable at step "
        f"{step:g}. The smallest safe values here are mu = {safe[0]:g} and sigma = {safe[1]:g}; "
        f"mu = sigma = {always:g} is safe at any step. To run it anyway, set allow_unstable."
    )
