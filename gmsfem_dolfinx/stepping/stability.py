"""The exact stability condition of the diagonal scheme: μC₁ + τσB₁/2 ≥ C/2 + τB/4."""

import numpy as np
from slepc4py import SLEPc

from ..errors import InputError, RunError
from ..parallel.options import scoped_options
from .coarse_system import CoarseSystem, block_nest
from .schemes import Split


def stability_ratio(system: CoarseSystem, scheme: Split, step: float) -> float:
    """The largest ratio of the condition's right side to its left. Up to 1 is stable."""
    mu, sigma = scheme.weights
    fields = system.fields(scheme.blocks)
    left = system.combination(mu, step * sigma / 2, factored=True)
    left = block_nest(left, fields, np.eye(len(fields)))
    solver = system.block_solver(left, fields, "additive", approximate=False)

    eps = SLEPc.EPS().create(system.comm)
    eps.setOptionsPrefix("stability_")
    eps.setOperators(system.combination(0.5, step / 4), solver.matrix)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    eps.setDimensions(1, min(system.C.size[0], 60))
    eps.setTolerances(1e-5, 500)
    eps.setPurify(False)
    with scoped_options("stability_", {}, system.options):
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


def _rounded_up(value: float) -> float:
    return float(np.ceil(value * (1 + 2e-5) * 1000) / 1000)


def check_stability(system: CoarseSystem, scheme: Split, step: float) -> None:
    """Refuse μ and σ that are unstable for this system and step."""
    (mu, sigma), always = scheme.weights, len(scheme.blocks) / 2
    if scheme.coupling != "diagonal" or scheme.allow_unstable or min(mu, sigma) >= always:
        return

    def ratio(weights: np.ndarray) -> float:
        return stability_ratio(system, Split(scheme.blocks, *weights), step)

    given = np.array([mu, sigma])
    if ratio(given) <= 1:
        return
    # Raise only what is below p/2, toward p/2, as little as will do.
    unsafe, safe = given, np.maximum(given, always)
    while (safe - unsafe).max() > 2e-3:
        middle = (safe + unsafe) / 2
        unsafe, safe = (unsafe, middle) if ratio(middle) <= 1 else (middle, safe)
    safe_mu, safe_sigma = (
        old if old >= always else min(_rounded_up(new), always)
        for old, new in zip(given, safe, strict=True)
    )
    raise InputError(
        f"The split {list(scheme.blocks)} with mu = {mu:g} and sigma = {sigma:g} is unstable at "
        f"step {step:g}. The smallest safe values here are mu = {safe_mu:g} and sigma = "
        f"{safe_sigma:g}; mu = sigma = {always:g} is safe at any step. To run it anyway, set "
        "allow_unstable."
    )
