"""The defaults against the fastest plain fine solve, and against a Krylov script.

    speed.py [--quick] [CASE …]

The first candidate for a baseline runs in full, and gives the reference solution. The others are
tried on a few steps, and run in full if that suggests they could win. `--quick` leaves them out.
"""

import sys

from jobs import OUT, SCREENED, headline, launch, median_of, percent, report

_PLANAR = [("cholesky", 1), ("mumps-amf", 1), ("mumps-amf", 2), ("mumps", 2), ("gamg-vertex", 2)]
_SOLID = [("gamg-vertex", 2), ("gamg", 2), ("gamg-vertex", 1), ("mumps", 2)]
#: Per case: steps, runs to take the median of, and the solvers of the baseline and the script.
PLAN = {
    "example1": (250, 5, _PLANAR, [("cholesky", 1), ("mumps-amf", 1)]),
    "channels": (1000, 1, _PLANAR, [("mumps-amf", 2)]),
    "lognormal": (250, 1, _SOLID, [("gamg-vertex", 2)]),
    # A factor is not set up by the time that multigrid has finished.
    "spe10": (200, 1, [("gamg-vertex", 2), ("gamg", 2)], [("gamg-vertex", 2)]),
    "wells": (2000, 1, _PLANAR, [("cholesky", 1)]),
    # The script would need some 10,000 vectors of 8 MB each.
    "thousand": (1200, 1, _PLANAR, []),
    # The script needs its inputs as a list, which a moving source is not.
    "moving": (2000, 1, _PLANAR, []),
}
_REFERENCE = str(OUT / "fine.npy")


def best_baseline(case: str, steps: int, repeats: int, candidates: list) -> tuple[str, dict]:
    jobs = {f"{s} on {n}": (n, {"case": case, "solver": s}) for s, n in candidates}
    winner, (ranks, job) = next(iter(jobs.items()))
    first = best = median_of(repeats, ranks, job | {"save": _REFERENCE})
    rows = [{"solver": winner, "whole, s": f"{best['whole']:.3g}", "from": "a full run"}]
    for label, (ranks, job) in list(jobs.items())[1:]:
        # The allowance is for starting Python and reading the data.
        tried = launch(ranks, job | {"steps": SCREENED}, timeout=best["whole"] + 15)
        if tried is None:
            rows.append({"solver": label, "whole, s": f"> {best['whole']:.3g}", "from": "stopped"})
            continue
        rest = steps * tried["step"]
        if "gamg" in label:
            # Multigrid needs fewer iterations as the solution settles.
            measured = (first["whole"] - first["setup"] - first["factor"]) / first["start"]
            rest = tried["start"] * (
                measured if "gamg" in rows[0]["solver"] else steps / SCREENED / 3
            )
        seconds, source = tried["setup"] + tried["factor"] + rest, f"{SCREENED} steps, scaled"
        if seconds < 1.1 * best["whole"]:
            tried = launch(ranks, job, timeout=1.1 * best["whole"] + 15)
            seconds, source = (
                (tried["whole"], "a full run") if tried else (best["whole"], "stopped")
            )
            if seconds < best["whole"]:
                best, winner = tried, label
        rows.append({"solver": label, "whole, s": f"{seconds:.3g}", "from": source})
    report(f"baselines-{case}", rows)
    return winner, best


def compare(case: str, quick: bool) -> dict:
    steps, repeats, candidates, scripts = PLAN[case]
    baseline, fine = best_baseline(case, steps, repeats, candidates[:1] if quick else candidates)
    job = {"case": case, "against": _REFERENCE}
    alone, shared = (median_of(repeats, ranks, job) for ranks in (1, 2))
    ranks, ours = min((1, alone), (2, shared), key=lambda pair: pair[1]["whole"])
    script, job = "", job | {"goal": ours["errors"], "patience": fine["whole"]}
    if results := [median_of(repeats, n, job | {"solver": s}) for s, n in scripts]:
        best = min(results, key=lambda result: result["whole"])
        script = f"{'' if best['reached'] else 'under '}{fine['whole'] / best['whole']:.1f}x"
    gain, memory = fine["whole"] / ours["whole"], ours["total"] / 1024
    headline(case, f"{gain:.1f} times faster", max(ours["errors"].values()), memory)
    return {
        "case": case,
        "ours": f"{gain:.1f}x",
        "script": script,
        "method": ours["method"],
        "unknowns": ours["size"],
        "energy, L2, node, %": percent(ours["errors"]),
        "estimated, %": percent(ours["estimate"]),
        "GB": f"{memory:.1f}",
        "seconds": f"{ours['whole']:.3g} on {ranks}",
        "2 ranks against 1": f"{alone['whole'] / shared['whole']:.2f}",
        "baseline": f"{fine['whole']:.3g} s, {baseline}, {fine['total'] / 1024:.1f} GB",
    }


def scenarios() -> list[dict]:
    found = launch(1, {"count": 100}, "scenarios.py")
    return [
        {
            "case": f"100 scenarios, {label}",
            "ours": f"{found['fine'] / found[key]:.0f}x",
            "script": "",
            "method": found["method"],
            "unknowns": found["size"],
            "energy, L2, node, %": percent(found["errors"]),
            "estimated, %": percent(found["estimate"]) if key == "checked" else "",
            "GB": f"{found[key + ' peak'] / 1024:.1f}",
            "seconds": f"{found[key]:.3g} on 1",
            "2 ranks against 1": "",
            "baseline": f"{found['fine']:.3g} s, cholesky on 1",
        }
        for label, key in (("with the check", "checked"), ("without", "unchecked"))
    ]


if __name__ == "__main__":
    quick = "--quick" in sys.argv
    chosen = [word for word in sys.argv[1:] if word != "--quick"] or [*PLAN, "scenarios"]
    if unknown := set(chosen) - {*PLAN, "scenarios"}:
        sys.exit(f"Unknown case {min(unknown)}. Choose from: {', '.join(PLAN)}, scenarios.")
    table = []
    for case in chosen:
        table += scenarios() if case == "scenarios" else [compare(case, quick)]
        report("speed", table)
