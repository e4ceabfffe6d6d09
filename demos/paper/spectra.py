"""What the basis is made of: the eigenvalues and the modes of one neighborhood.

Among the κ-harmonic functions on the neighborhood ω of a coarse node, solve

    ∫ κ ∇φ·∇w = λ ∫ κ̃ φ w   for all w,        κ̃ = κ Σ |∇χ_j|².

The first φ is the constant, with λ = 0. The basis functions are χφ, made orthonormal in energy,
and the error of the basis falls with 1/λ of the first mode left out. A neighborhood that several
separate channels cross has a tiny eigenvalue for each further one: the basis needs all of those.
"""

import numpy as np
from drawing import nodal_image, panels, save
from study import Study

MODES = 16
COLUMN = 8


def hardest(basis):
    """The coarse node on the line x = ½ whose second and third eigenvalues are smallest."""
    nodes = [(COLUMN, row) for row in range(1, len(basis.counts) - 1)]
    return min(nodes, key=lambda node: basis.neighborhood(node).eigenvalues[1:3].prod())


def draw_modes(neighborhood, title):
    figure, axes = panels(2, 4, (10, 5.6), title)
    # χφ₁ is a multiple of χ, so the partition of unity needs no panel of its own.
    for k, (panel, mode) in enumerate(zip(axes.flat, neighborhood.modes, strict=False)):
        image, box = nodal_image(mode)
        largest = abs(image).max()
        panel.imshow(image, origin="lower", extent=box, cmap="RdBu_r", vmin=-largest, vmax=largest)
        name = f"mode {k + 1}, λ = {neighborhood.eigenvalues[k]:.2g}" if k else "mode 1: χ, λ = 0"
        panel.set(title=name, xticks=[], yticks=[])
    save(figure, "modes")


def main():
    figure, axes = panels(1, 1, (6.5, 4.2), "Eigenvalue decay in one neighborhood")
    for number, marker in zip((1, 2, 3), "os^", strict=True):
        basis = Study(f"example{number}", f"basis.modes={MODES}", f"time.split=[{MODES}]").basis
        node = hardest(basis)
        neighborhood = basis.neighborhood(node)
        values, name = neighborhood.eigenvalues[1:], f"Example {number}, coarse node {node}"
        axes.semilogy(2 + np.arange(len(values)), 1 / values, marker + "-", label=name)
    axes.set(xlabel="mode (the first has λ = 0)", ylabel="1 / λ")
    axes.grid(alpha=0.3)
    axes.legend()
    save(figure, "spectra")
    draw_modes(neighborhood, f"{name}: basis functions, each on its own scale (red > 0 > blue)")


if __name__ == "__main__":
    main()
