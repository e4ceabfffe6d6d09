"""What the basis is made of: the eigenvalues and the modes of one neighborhood.

Among the κ-harmonic functions on the neighborhood ω of a coarse node, solve

    ∫ κ ∇φ·∇w = λ ∫ κ̃ φ w   for all w,        κ̃ = κ Σ |∇χ_j|².

The first φ is the constant, with λ = 0. The basis functions are χφ, made orthonormal in energy,
and the error of the basis falls with 1/λ of the first mode left out. A neighborhood that several
separate channels cross has a tiny eigenvalue for each further one: the basis needs all of those.
"""

import numpy as np
from drawing import at_midpoints, nodal_image, panels, save
from study import Study

MODES = 16
COLUMN = 8


def hardest(basis):
    """The coarse node on the line x = ½ whose second and third eigenvalues are smallest."""
    nodes = [(COLUMN, row) for row in range(1, len(basis.counts) - 1)]
    return min(nodes, key=lambda node: basis.neighborhood(node).eigenvalues[1:3].prod())


def draw_modes(study, node):
    neighborhood = study.basis.neighborhood(node)
    title = f"Coarse node {node} of Example 3: its basis functions, from −1 (blue) to 1 (red)"
    figure, axes = panels(2, 4, (10, 5.6), title, subplot_kw={"xticks": [], "yticks": []})
    kappa = at_midpoints(study.case.equation.kappa, study.case.domain.cells)
    edge = len(kappa) // study.basis.settings.coarse[0]
    columns, rows = (slice((index - 1) * edge, (index + 1) * edge) for index in node)
    axes[0, 0].imshow(kappa[rows, columns], origin="lower", cmap="cividis")
    axes[0, 0].set_title("κ: channels in yellow")
    for k, (panel, mode) in enumerate(zip(axes.flat[1:], neighborhood.modes, strict=False)):
        image = nodal_image(mode)[0]
        image /= image.flat[abs(image).argmax()]
        panel.imshow(image, origin="lower", cmap="RdBu_r", vmin=-1, vmax=1)
        value = neighborhood.eigenvalues[k]
        panel.set_title(f"mode {k + 1}, λ = {value:.2g}" if k else "mode 1 is χ, λ = 0")
    save(figure, "modes")


def main():
    figure, axes = panels(1, 1, (6.5, 4.2), "Eigenvalue decay in one neighborhood")
    for number, marker in zip((1, 2, 3), "os^", strict=True):
        study = Study(f"example{number}", f"basis.modes={MODES}", f"time.split=[{MODES}]")
        node = hardest(study.basis)
        values = study.basis.neighborhood(node).eigenvalues[1:]
        name = f"Example {number}, coarse node {node}"
        axes.semilogy(2 + np.arange(len(values)), 1 / values, marker + "-", label=name)
    axes.set(xlabel="mode (the first has λ = 0)", ylabel="1 / λ")
    axes.grid(alpha=0.3)
    axes.legend()
    save(figure, "spectra")
    draw_modes(study, node)


if __name__ == "__main__":
    main()
