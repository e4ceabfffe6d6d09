"""Example 1: a periodic medium. Table 1 and Figures 1 and 2 of the paper.

Solve ∂u/∂t − div(κ grad u) = f on the unit square up to T = 0.25, with u = 0 on its sides and

    κ  = (2 + sin 11πx sin 13πy) / (1.4 + cos 12πx cos 7πy),
    f  = exp((x − ½)² + (y − ½)²),
    u₀ = sin πx sin πy.

The grids have 256² and 16² cells, and each interior coarse node has 6 modes. A split k + (6 − k)
puts the lowest k modes of every node in one block and the rest in another, and steps by

    (μC₁ + τσB₁) δ⁺ = τ (fⁿ⁺¹ − B Zⁿ) − (C − μC₁) δ⁻,

where C₁ and B₁ are the diagonal blocks of C and B. How far does that end from backward Euler on
the same basis? The paper states all data of this example, so its table can be compared with ours.
"""

from drawing import draw_histories, draw_setting, draw_solutions
from study import NORMS, Study, errors, split_table, write_table

import gmsfem_dolfinx as gms

# The paper's relative errors at T, in L2 and in energy.
TABLE_1 = {
    (1, 5): (6.3740e-5, 6.1825e-5),
    (2, 4): (5.0456e-4, 4.7575e-4),
    (3, 3): (4.8084e-4, 5.7561e-4),
    (4, 2): (4.8090e-4, 7.3801e-4),
    (5, 1): (4.7101e-4, 4.4519e-4),
}


def main():
    study = Study("example1")
    draw_setting(study, "Example 1")

    title = "Table 1. Example 1, split against unsplit, τ = 1e-3, μ = σ = 1"
    solutions = split_table("table1", title, study, TABLE_1)
    draw_solutions(study, "Example 1", solutions, (5, 1))

    draw_histories(study, "Example 1", (3, 3))

    # The paper never compares with the fine grid. The basis costs far more than the splitting,
    # most of it for want of functions at the coarse nodes on the boundary.
    fine = gms.solve_fine(study.problem, end=study.end, step=study.step)
    whole = gms.build_basis(study.problem, coarse=(16, 16), modes=6, method="gmsfem")
    on_all = gms.solve(study.problem, whole, end=study.end, step=study.step, estimate=False)
    rows = [
        [nodes, solution.coarse_dofs, *errors(solution, fine)]
        for nodes, solution in (("interior", study.unsplit), ("all", on_all))
    ]
    header = ["coarse nodes", "unknowns", *NORMS.values()]
    write_table("example1-basis", "Example 1, unsplit against the fine grid", header, rows)


if __name__ == "__main__":
    main()
