"""Where the split scheme is stable in (μ, σ), against where the paper says that it is.

Without a load, a step maps (Zⁿ, δ⁻) to (Zⁿ⁺¹, δ⁺) by

    δ⁺ = −(μC₁ + τσB₁)⁻¹ (τB Zⁿ + (C − μC₁) δ⁻),        Zⁿ⁺¹ = Zⁿ + δ⁺.

The scheme grows if this map has a spectral radius above 1. For p blocks the paper claims that
μ ≥ p/2 and σ ≥ p/4 rule that out. The exact condition, derived in docs/reproduction.md, is

    μC₁ + τσB₁/2 ≥ C/2 + τB/4,

which holds at every step size for μ ≥ p/2 and σ ≥ p/2. The map sets both against radii computed
by brute force, for Example 1's medium on grids small enough for that, split 3+3.
"""

import numpy as np
import scipy.linalg
from drawing import panels, save
from matplotlib.colors import LogNorm
from study import Study, write_table
from threadpoolctl import threadpool_limits

import gmsfem_dolfinx as gms

BLOCKS = (3, 3)
STEPS = (1e-3, 1e-2)
MUS, SIGMAS = np.linspace(0.3, 1.5, 13), np.linspace(0.15, 1.35, 13)


def radius(C, B, part, mu, sigma, step):
    """C₁ and B₁ are C and B times `part`, entry by entry."""
    implicit = part * (mu * C + step * sigma * B)
    increment = -np.linalg.solve(implicit, np.hstack([step * B, C - mu * part * C]))
    state = increment + np.eye(*increment.shape)
    return abs(np.linalg.eigvals(np.vstack([state, increment]))).max()


def smallest_sigma(C, B, part, mu, step):
    """The σ at which the exact condition becomes an equality."""
    missing = C / 2 + step * B / 4 - mu * part * C
    return scipy.linalg.eigvalsh(missing, step * part * B / 2)[-1]


def draw_map(C, B, part):
    figure, both = panels(1, 2, (10, 5.2), "Stability of the split 3+3", sharey=True)
    mu, sigma = (grid.ravel() for grid in np.meshgrid(MUS, SIGMAS))
    line, far = np.linspace(0.25, 1.55, 80), 2
    for axes, step in zip(both, STEPS, strict=True):
        radii = np.array([radius(C, B, part, *w, step) for w in zip(mu, sigma, strict=True)])
        grows = radii > 1
        axes.fill([1, far, far, 1], [1, 1, far, far], "#c7e9c0", label="μ, σ ≥ p/2: safe for any τ")
        axes.plot([1, 1, far], [far, 0.5, 0.5], "C0--", lw=2, label="paper: μ ≥ p/2, σ ≥ p/4")
        exact = [smallest_sigma(C, B, part, value, step) for value in line]
        axes.plot(line, exact, "k", lw=2, label="exact condition")
        axes.plot(mu[~grows], sigma[~grows], ".", color="0.4", label="radius ≤ 1")
        colours = {"c": radii[grows], "cmap": "autumn_r", "norm": LogNorm(1, 10)}
        dots = axes.scatter(mu[grows], sigma[grows], marker="s", label="radius > 1", **colours)
        axes.set(title=f"τ = {step:g}", xlabel="μ", xlim=line[[0, -1]], ylim=(0.1, 1.4))
    both[0].set_ylabel("σ")
    bar = figure.colorbar(dots, ax=both, label="spectral radius", extend="max")
    bar.set_ticks([1, 2, 3, 4, 6, 10], labels=["1", "2", "3", "4", "6", "10"])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, "stability")


def small_example(fine, coarse):
    """Dense C and B, and the `part` of each coupling."""
    study = Study("example1", f"domain.cells={[fine] * 2}", f"basis.coarse={[coarse] * 2}")
    C, B = (matrix.toarray() for matrix in study.matrices)
    block = np.arange(len(C)) % sum(BLOCKS) >= BLOCKS[0]
    diagonal = 1.0 * (block[:, None] == block)
    # The triangular variant takes the blocks below the diagonal, and half of those on it.
    return C, B, {"diagonal": diagonal, "triangular": (block[:, None] > block) + diagonal / 2}


@threadpool_limits.wrap(limits=1)
def main():
    C, B, parts = small_example(fine=80, coarse=5)
    draw_map(C, B, parts["diagonal"])

    C, B, parts = small_example(fine=64, coarse=8)
    steps, rows = (1e-5, 1e-3, 1e-2), []
    for coupling, mu, sigma in [
        ("diagonal", 1, 0.51), ("diagonal", 1, 1),
        ("triangular", 1, 1), ("triangular", 2, 2),
    ]:  # fmt: skip
        radii = [f"{radius(C, B, parts[coupling], mu, sigma, step):.4f}" for step in steps]
        rows.append([coupling, f"{mu:g}", f"{sigma:g}", *radii])
    header = ["coupling", "μ", "σ", *(f"τ = {step:g}" for step in steps)]
    write_table("stability", "Spectral radius of one step, 64² and 8² cells, 3+3", header, rows)

    # On the paper's own grids, weights that meet its bound are refused.
    try:
        Study("example1").solve(gms.Split(BLOCKS, mu=1, sigma=0.51))
    except gms.InputError as refusal:
        print(f"Example 1: {refusal}\n")


if __name__ == "__main__":
    main()
