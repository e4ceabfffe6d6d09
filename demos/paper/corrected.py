"""The corrected scheme holds its tolerance for every split of Examples 1 to 3.

The paper's step is stable, but nothing bounds its distance from the backward Euler step

    (C + τB) δ⁺ = τ (fⁿ⁺¹ − B Zⁿ).

`Corrected` solves this equation by conjugate gradients from δ⁻, with the split's diagonal blocks
as the preconditioner, until the error of the step is within its share of the tolerance. The table
sets both against the unsplit solution at the end time, by the larger of the L2 and energy errors.

This takes longer than all other pages together, so `reproduce.py` leaves it out. Run it with
`python demos/paper/corrected.py`; the exit status is 1 if a split misses the tolerance.
"""

import sys

from study import Study, label, write_table

import gmsfem_dolfinx as gms

TOLERANCE = 1e-3


def main():
    rows = []
    for number in (1, 2, 3):
        study = Study(f"example{number}")
        for blocks in study.splits:
            schemes = gms.Split(blocks), gms.Corrected(blocks)
            solutions = (study.solve(scheme, tolerance=TOLERANCE) for scheme in schemes)
            errors = [max(one.errors(study.unsplit).values()) for one in solutions]
            rows.append([number, label(blocks), *errors])
    title = f"Distance from the unsplit solution, for a tolerance of {TOLERANCE:g}"
    write_table("corrected", title, ["example", "split", "plain", "corrected"], rows)
    return all(row[-1] <= TOLERANCE for row in rows)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
