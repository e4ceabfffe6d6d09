"""Where each method wins, over cells and inputs, and whether "auto" finds it. Run it serially."""

import time
from unittest.mock import patch

from mpi4py import MPI  # isort: skip  # noqa: F401

import numpy as np
from cases import many_wells
from jobs import OUT, report
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from worker import problem_of

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.simulation import choice

EDGES, WELLS, STEPS = (32, 64, 128, 256, 512), (1, 4, 16, 64, 200), 600
COLOURS = {"fine": "#d9d9d9", "global": "#9ecae1", "transient": "#fdae6b"}
# Where the cost model expects a method to lose by more than this, it is not run.
_HOPELESS = 4


def timed(case, method: str) -> tuple[float, dict[str, float]]:
    """The seconds of a default run that is made to take one method, and the model's figures."""
    predict, predicted = choice.predictions, {}

    def forced(*arguments) -> dict[str, float]:
        predicted.update(predict(*arguments))
        return {"fine": 0.1, "global": 1.0} if method == "fine" else {"fine": 1e9, method: 1.0}

    problem, start = problem_of(case), time.perf_counter()
    with patch.object(choice, "predictions", forced):
        solution = gms.solve(problem, **case.times)
    return time.perf_counter() - start if solution.method == method else np.inf, predicted


def measure(edge: int, wells: int) -> dict:
    case = many_wells(edge, wells, STEPS)
    fine, predicted = timed(case, "fine")
    seconds = {"fine": fine}
    for method in set(predicted) - {"fine"}:
        if predicted[method] < _HOPELESS * min(predicted.values()):
            seconds[method] = timed(case, method)[0]
    others = min(set(predicted) - {"fine"}, key=predicted.get)
    chosen = others if predicted[others] <= choice.WORTH_IT * predicted["fine"] else "fine"
    return {
        "edge": edge,
        "wells": wells,
        "seconds": seconds,
        "predicted": predicted,
        "auto": chosen,
    }


def draw(results: list[dict]) -> None:
    figure = Figure((7.5, 5), layout="constrained")
    axes, winners = figure.subplots(), np.zeros((len(WELLS), len(EDGES)))
    for one in results:
        seconds, place = one["seconds"], (EDGES.index(one["edge"]), WELLS.index(one["wells"]))
        best = min(seconds, key=seconds.get)
        winners[place[::-1]] = list(COLOURS).index(best)
        label = f"{seconds['fine'] / seconds[best]:.1f}×"
        if one["auto"] != best:
            label += f"\nauto: {seconds['fine'] / seconds[one['auto']]:.1f}×"
        axes.text(*place, label, ha="center", va="center")
    colours = ListedColormap([*COLOURS.values()])
    axes.imshow(winners, origin="lower", cmap=colours, vmin=0, vmax=2, aspect="auto")
    axes.set_xticks(range(len(EDGES)), [f"{edge}²" for edge in EDGES])
    axes.set_yticks(range(len(WELLS)), WELLS)
    title = f"The fastest method, and its speed against the fine solve ({STEPS} steps)"
    axes.set(xlabel="cells", ylabel="wells on their own schedules", title=title)
    handles = [Patch(color=colour, label=method) for method, colour in COLOURS.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(OUT / "methods.png", dpi=100)


if __name__ == "__main__":
    timed(many_wells(16, 2, 10), "global")
    results = [measure(edge, wells) for edge in EDGES for wells in WELLS]
    rows = [
        {"cells": f"{one['edge']}²", "wells": one["wells"], "auto": one["auto"]}
        | {
            f"{method}: s, predicted": ", ".join(
                f"{one[key].get(method, np.nan):.2f}" for key in ("seconds", "predicted")
            )
            for method in COLOURS
        }
        for one in results
    ]
    report("methods", rows)
    draw(results)
