"""Example 2: high contrast and a steady source. Table 2 and Figures 3 to 5 of the paper.

The equation, grids, initial state and scheme are those of `example1.py`, with 10 modes a node and
τ = 2e-4. The paper gives κ and f only as pictures, so these are ours:

    κ = 1e4 in 60 random discs, and 1 around them,
    f = 100 exp(−((x − 0.3)² + (y − 0.7)²) / 0.005).

Only sizes and trends can be compared with its table. A neighborhood that holds two discs needs two
modes to follow them, and the split 1+9 puts these in different blocks.
"""

from drawing import draw_histories, draw_setting, draw_solutions
from study import NORMS, Study, errors, split_table, write_table

import gmsfem_dolfinx as gms

# The paper's relative errors at T, in L2 and in energy, on its own medium.
TABLE_2 = {
    (1, 9): (3.9530e-3, 3.5080e-3),
    (2, 8): (5.7982e-2, 5.1215e-2),
    (3, 7): (0.1337, 0.1175),
    (4, 6): (0.2587, 0.2323),
    (5, 5): (0.3819, 0.3483),
    (6, 4): (0.4386, 0.3968),
    (7, 3): (0.4510, 0.4315),
    (8, 2): (0.4580, 0.4672),
    (9, 1): (0.3517, 0.3257),
}


def main():
    study = Study("example2")
    draw_setting(study, "Example 2 (our fields)")

    title = "Table 2. Example 2 on our fields, split against unsplit, τ = 2e-4, μ = σ = 1"
    solutions = split_table("table2", title, study, TABLE_2)
    # The paper's caption names the first of these, and its text the second.
    for blocks in (1, 9), (6, 4):
        draw_solutions(study, "Example 2", solutions, blocks)

    draw_histories(study, "Example 2", (1, 9))

    # Two remedies to try, short of correcting every step: a later start, and another coupling.
    rows = []
    for coupling in ("diagonal", "symmetric"):
        for startup in (1, 5):
            solution = study.solve(gms.Split((1, 9), coupling=coupling, startup=startup))
            rows.append([coupling, startup, *errors(solution, study.unsplit)])
    header = ["coupling", "start-up steps", *NORMS.values()]
    write_table("example2-variants", "Example 2, variants of 1+9 against unsplit", header, rows)


if __name__ == "__main__":
    main()
