"""The three kinds of figure that the paper shows for an example."""

import numpy as np
from matplotlib.figure import Figure
from study import label, result, write_table

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.expressions.expression import Expression

WEIGHTS = {(1, 1): "-", (1, 1.5): "--", (1.5, 1): ":", (1.5, 1.5): "-."}
STEP_FACTORS = (4, 2, 1, 0.5, 0.25)


def panels(rows, columns, size, title, **options):
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, **options)


def save(figure, name):
    figure.savefig(result(f"{name}.png"), dpi=100)


def nodal_image(function):
    """A function on a grid of rectangles as an array [y, x], and the box that it covers."""
    x, y = function.function_space.tabulate_dof_coordinates()[:, :2].T.round(12)
    image = function.x.array[np.lexsort([x, y])].reshape(len(np.unique(y)), -1)
    return image, (x.min(), x.max(), y.min(), y.max())


def show(axes, title, image, box=(0, 1, 0, 1), **options):
    picture = axes.imshow(image, origin="lower", extent=box, **options)
    axes.set_title(title)
    axes.figure.colorbar(picture, ax=axes, shrink=0.85)


def at_midpoints(field, cells):
    """A case's expression or generated field on the unit square, as an array [y, x]."""
    if not isinstance(field, str):
        return getattr(gms, field.generate)(cells, **field.given("generate", "cells"))
    x, y = np.meshgrid(*((np.arange(n) + 0.5) / n for n in cells))
    return Expression(field)([x.ravel(), y.ravel(), np.zeros(x.size)]).reshape(x.shape)


def draw_setting(study, title):
    """κ, and the source at t = 0."""
    equation, cells = study.case.equation, study.case.domain.cells
    figure, (left, right) = panels(1, 2, (9, 3.9), title)
    kappa = at_midpoints(equation.kappa, cells)
    show(left, "κ", kappa, norm="log" if kappa.max() > 100 * kappa.min() else None, cmap="cividis")
    show(right, "source at t = 0", at_midpoints(equation.source, cells), cmap="magma")
    save(figure, f"{study.name}-setting")


def draw_solutions(study, title, solutions, blocks):
    """The end state without and with splitting, on one scale, and their difference."""
    unsplit, split = (nodal_image(one.u)[0] for one in (study.unsplit, solutions[blocks]))
    scale = {"vmin": min(unsplit.min(), split.min()), "vmax": max(unsplit.max(), split.max())}
    largest = abs(split - unsplit).max()
    figure, axes = panels(1, 3, (13, 3.9), f"{title}: u at t = {study.end:g}")
    show(axes[0], "unsplit", unsplit, **scale)
    show(axes[1], f"split {label(blocks)}", split, **scale)
    show(axes[2], "split − unsplit", split - unsplit, cmap="RdBu_r", vmin=-largest, vmax=largest)
    save(figure, f"{study.name}-solutions-{label(blocks)}")


def draw_histories(study, title, blocks):
    """The energy error in time, over μ and σ and over τ. Its peaks and ends make a table."""
    title = f"{title}, split {label(blocks)}: distance from the unsplit solution"
    figure, (left, right) = panels(1, 2, (10, 4), title, sharey=True)
    runs = [(*weights, 1) for weights in WEIGHTS] + [(1, 1, f) for f in STEP_FACTORS if f != 1]
    found = {run: study.history(gms.Split(blocks, *run[:2]), run[2] * study.step) for run in runs}
    for (mu, sigma), style in WEIGHTS.items():
        left.semilogy(*found[mu, sigma, 1], style, label=f"μ = {mu:g}, σ = {sigma:g}")
    for factor in STEP_FACTORS:
        right.semilogy(*found[1, 1, factor], label=f"τ = {factor * study.step:.3g}")
    left.set(title=f"τ = {study.step:g}", ylabel="relative energy error")
    right.set(title="μ = σ = 1")
    for axes in (left, right):
        axes.set_xlabel("t")
        axes.grid(alpha=0.3)
        axes.legend()
    save(figure, f"{study.name}-histories")
    rows = [
        [f"{mu:g}", f"{sigma:g}", factor * study.step, errors.max(), errors[-1]]
        for (mu, sigma, factor), (_, errors) in found.items()
    ]
    header = ["μ", "σ", "τ", "energy: largest", "energy: last split step"]
    write_table(f"{study.name}-histories", title, header, rows)
