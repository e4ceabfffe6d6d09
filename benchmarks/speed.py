"""gmsfem_dolfinx against the fastest plain fine-grid solve: `speed.py [--quick] [CASE …]`.

The first candidate for a baseline runs in full, and gives the reference solution. The others are
tried on a few steps, and run in full if that suggests they could win. `--quick` leaves them out.
"""

import sys

import numpy as np
from jobs import OUT, SCREENED, l2_error, launch, median_of, report, whole

_SMALL = [("cholesky", 1), ("mumps", 1), ("mumps", 2), ("gamg", 2), ("gamg", 1)]
_LARGE = [("gamg", 2), ("gamg-strong", 2), ("gamg", 1), ("mumps", 2)]
_GLOBAL = {"snapshots": "global"}
_PAPER = {"method": "gmsfem", "coarse": [16, 16], "modes": 6, "boundary_nodes": False}

#: Per case: steps, runs to take the median of, baseline candidates, and our (label, ranks, job).
PLAN = {
    "example1": (250, 5, _SMALL, [
        ("transient", 1, {"basis": {"coarse": [10, 10], "modes": 4, "oversampling": 0.05}}),
        ("the paper's, split 1+5", 1, {"basis": _PAPER, "split": [1, 5]}),
        ("defaults", 1, {"basis": {}}),
    ]),
    "channels": (1000, 1, _SMALL[:4], [
        ("transient", 2, {"basis": {"coarse": [48, 48], "modes": 5, "oversampling": 0.1}}),
        ("defaults", 2, {"basis": {}}),
    ]),
    "lognormal": (250, 1, [*_LARGE, ("cholesky", 1)], [
        ("global snapshots", 2, {"basis": {"coarse": [8, 8, 8], "modes": 3} | _GLOBAL}),
        ("local snapshots", 2, {"basis": {"coarse": [9, 9, 9], "modes": 6, "oversampling": 0.1}}),
    ]),
    "spe10": (200, 1, _LARGE, [
        ("global snapshots", 2, {"basis": {"coarse": [10, 30, 10], "modes": 3} | _GLOBAL}),
    ]),
}  # fmt: skip


def best_baseline(case: str, steps: int, repeats: int, candidates: list) -> tuple[str, dict]:
    jobs = {f"{s} on {n}": (n, {"case": case, "solver": s}) for s, n in candidates}
    label, (ranks, job) = next(iter(jobs.items()))
    first = best = median_of(repeats, ranks, job | {"field": str(OUT / "fine.npy")})
    rows, winner = (
        [{"solver": label, "whole, s": f"{whole(best):.3g}", "from": "a full run"}],
        label,
    )
    for label, (ranks, job) in list(jobs.items())[1:]:
        # The allowance is for starting Python and reading the data.
        tried = launch(ranks, job | {"steps": SCREENED}, timeout=whole(best) + 15)
        if tried is None:
            rows.append({"solver": label, "whole, s": f"> {whole(best):.3g}", "from": "stopped"})
            continue
        rest = steps * tried["step"]
        if "gamg" in label:
            # Multigrid needs fewer iterations as the solution settles.
            measured = (first["stepping"] - first["factor"]) / first["start"]
            rest = tried["start"] * (
                measured if "gamg" in rows[0]["solver"] else steps / SCREENED / 3
            )
        seconds, source = tried["setup"] + tried["factor"] + rest, f"{SCREENED} steps, scaled"
        if seconds < 1.1 * whole(best):
            tried = median_of(repeats, ranks, job)
            seconds, source = whole(tried), "a full run"
            if seconds < whole(best):
                best, winner = tried, label
        rows.append({"solver": label, "whole, s": f"{seconds:.3g}", "from": source})
    report(f"baselines-{case}", rows)
    return winner, best


def compare(case: str, quick: bool) -> list[dict]:
    steps, repeats, candidates, ours = PLAN[case]
    baseline, fine = best_baseline(case, steps, repeats, candidates[:1] if quick else candidates)
    rows = []
    for label, ranks, job in ours:
        job = job | {"case": case, "field": str(OUT / "ours.npy")}
        # The estimate is timed on its own, and is no part of the whole.
        result = median_of(
            repeats,
            ranks,
            job | {"estimate": case != "spe10"},
        )
        saved = (fine["stepping"] - fine["factor"] - result["stepping"]) / steps
        behind = result["setup"] + result["offline"] - fine["setup"] - fine["factor"]
        rows.append(
            {
                "case": case,
                "basis": f"{label}, on {ranks}",
                "unknowns": result["size"],
                "L2 error": f"{l2_error(np.load(OUT / 'ours.npy'), np.load(OUT / 'fine.npy')):.2%}",
                "whole": f"{whole(fine) / whole(result):.1f}x",
                "stepping": f"{fine['stepping'] / result['stepping']:.0f}x",
                "ahead from step": max(1, int(np.ceil(behind / saved))),
                "setup + offline + stepping, s": " + ".join(
                    f"{result[s]:.3g}" for s in ("setup", "offline", "stepping")
                ),
                "estimate, s": f"{result['estimate']:.2g}" if "estimated" in result else "off",
                "GB": f"{result['total_peak'] / 1024:.1f}",
                "baseline": f"{baseline}: {fine['setup']:.3g} + {fine['stepping']:.3g} s",
                "baseline, GB": f"{fine['total_peak'] / 1024:.1f}",
            }
        )
    report(f"speed-{case}", rows)
    return rows


def scenarios() -> None:
    result = launch(1, {"count": 100}, "scenarios.py")
    row = {
        "scenarios": 100,
        "unknowns": result["size"],
        "worst L2 error": f"{result['error']:.2%}",
        "ours, ms each": f"{10 * result['ours']:.1f}",
        "baseline, ms each": f"{10 * result['fine']:.0f}",
        "ratio": f"{result['fine'] / result['ours']:.0f}x",
    }
    report("speed-scenarios", [row])


if __name__ == "__main__":
    quick = "--quick" in sys.argv
    chosen = [word for word in sys.argv[1:] if word != "--quick"] or [*PLAN, "scenarios"]
    if unknown := set(chosen) - {*PLAN, "scenarios"}:
        sys.exit(f"Unknown case {min(unknown)}. Choose from: {', '.join(PLAN)}, scenarios.")
    if table := [row for case in chosen if case in PLAN for row in compare(case, quick)]:
        report("speed", table)
    if "scenarios" in chosen:
        scenarios()
