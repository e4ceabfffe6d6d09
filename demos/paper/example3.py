"""Example 3: channels and a source that varies in time. Table 3 and Figures 6 to 8 of the paper.

The equation, grids, initial state and scheme are those of `example1.py`, with 10 modes a node and

    f = (1 + sin πt) sin πx sin πy.

The paper gives κ only as a picture. Ours has long thin channels of 1e4 in a background of 1, so
only sizes and trends can be compared with its table. The step is 2.5e-4, as in its table and its
figure; its text says 1e-3.
"""

from drawing import draw_histories, draw_setting, draw_solutions
from study import Study, split_table

# The paper's relative errors at T, in L2 and in energy, on its own medium.
TABLE_3 = {
    (1, 9): (1.7779e-6, 3.9749e-4),
    (2, 8): (2.3798e-4, 2.6205e-3),
    (3, 7): (3.0263e-4, 2.0204e-3),
    (4, 6): (4.6231e-4, 2.5952e-3),
    (5, 5): (7.2235e-4, 3.4967e-3),
    (6, 4): (7.3497e-4, 4.1353e-3),
    (7, 3): (7.4922e-4, 6.2690e-3),
    (8, 2): (1.0566e-3, 3.3773e-2),
    (9, 1): (1.1311e-3, 1.9913e-2),
}


def main():
    study = Study("example3")
    draw_setting(study, "Example 3 (our κ)")

    title = "Table 3. Example 3 on our κ, split against unsplit, τ = 2.5e-4, μ = σ = 1"
    solutions = split_table("table3", title, study, TABLE_3)
    draw_solutions(study, "Example 3", solutions, (6, 4))

    draw_histories(study, "Example 3", (1, 9))


if __name__ == "__main__":
    main()
