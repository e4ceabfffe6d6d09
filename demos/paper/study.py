"""What the pages share: a bundled example with its one basis, and the tables that they write."""

from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.sparse
from mpi4py import MPI

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.case import basis_arguments, build_problem, load_case
from gmsfem_dolfinx.simulation import Run

RESULTS = Path("results/paper")
# Levels at which a history is recorded, at most.
SAMPLES = 125
NORMS = {"l2": "L2", "energy": "energy", "max": "worst node"}


class Study:
    """A bundled case on one process. `changes` are written as for `gmsfem run --set`."""

    def __init__(self, name, *changes):
        self.name, self.case = name, load_case(name, changes)
        self.end, self.step = self.case.time.end, self.case.time.step
        self.problem = build_problem(self.case, MPI.COMM_SELF)
        self.basis = gms.build_basis(self.problem, **basis_arguments(self.case))
        modes = self.basis.settings.modes
        #: Every way to cut the modes in two.
        self.splits = [(first, modes - first) for first in range(1, modes)]
        self._references = {}

    def solve(self, scheme, **options):
        options |= {"end": self.end, "step": self.step, "estimate": False}
        return gms.solve(self.problem, self.basis, scheme=scheme, **options)

    @cached_property
    def unsplit(self):
        return self.solve("euler")

    @cached_property
    def matrices(self):
        """C and B for SciPy, with rows node by node and, within a node, mode by mode."""
        nests = self.basis.matrices([self.basis.settings.modes])
        parts = (nest.getNestSubMatrix(0, 0).getValuesCSR() for nest in nests)
        return [scipy.sparse.csr_array(part[::-1]) for part in parts]

    def history(self, scheme, step):
        """Times, and the relative energy error against backward Euler with the same step.

        With zero boundary values u = RZ, so the square of the energy norm is ZᵀBZ.
        """
        if step not in self._references:
            self._references[step] = self._states("euler", step)
        times, reference = self._references[step]
        error, B = self._states(scheme, step)[1] - reference, self.matrices[1]
        squares = [np.sum(z * (B @ z), axis=0) for z in (error, reference)]
        return times, np.sqrt(squares[0] / squares[1])

    def _states(self, scheme, step):
        run = Run(self.problem, self.basis, end=self.end, step=step, scheme=scheme)
        # The first step, and a last one that is short, are backward Euler steps in every scheme.
        levels = np.unique(np.linspace(2, run.grid.whole_steps, SAMPLES).astype(int))
        states = []
        for level in levels:
            run.advance(level)
            states.append(run.state()["z"])
        return run.grid.times[levels], np.hstack(states)


def errors(solution, reference):
    return [*solution.errors(reference, NORMS).values()]


def label(blocks):
    return "+".join(map(str, blocks))


def result(name):
    RESULTS.mkdir(parents=True, exist_ok=True)
    return RESULTS / name


def write_table(name, title, header, rows):
    """Print a Markdown table, and write it to `name`.md."""
    cells = [[f"{x:.2e}" if isinstance(x, float) else str(x) for x in r] for r in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
    text = "\n".join([title, "", *lines, ""])
    result(f"{name}.md").write_text(text, encoding="utf-8")
    print(text, flush=True)


def split_table(name, title, study, published):
    """Write each split's errors beside the `published` ones, and return its solution."""
    solutions = {blocks: study.solve(gms.Split(blocks)) for blocks in study.splits}
    rows = [
        [label(blocks), *errors(solution, study.unsplit), *published[blocks]]
        for blocks, solution in solutions.items()
    ]
    write_table(name, title, ["split", *NORMS.values(), "paper: L2", "paper: energy"], rows)
    return solutions
