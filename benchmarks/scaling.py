"""How offline time and memory go with ranks and with the grid, at 16² cells per coarse cell.

The medium is log-normal, so no two patches are alike and none is reused.
"""

from jobs import median_of, report

BASES = {"transient": {"modes": 6}, "gmsfem": {"modes": 6, "method": "gmsfem"}}


def measure(basis: dict, cells: int, ranks: int) -> dict:
    job = {"case": "lognormal", "arguments": [cells, 2], "steps": 2}
    result = median_of(
        3 if cells < 1000 else 1, ranks, job | {"basis": basis | {"coarse": [cells // 16] * 2}}
    )
    per_cell = {
        "time": result["offline"] / cells**2,
        "memory": (result["peak"] - result["idle"]) / cells**2,
    }
    return result | per_cell


if __name__ == "__main__":
    rows = []
    for name, basis in BASES.items():
        small, large, shared = (
            measure(basis, 256, 1),
            measure(basis, 1024, 1),
            measure(basis, 1024, 2),
        )
        rows.append(
            {
                "basis": name,
                "offline at 1024², s": f"{large['offline']:.1f}",
                "speed-up on 2 ranks": f"{large['offline'] / shared['offline']:.2f}",
                "peak, MB": f"{large['peak']:.0f}",
                "peak per rank, 2 against 1": f"{shared['peak'] / large['peak']:.3f}",
                "time per cell, 1024² against 256²": f"{large['time'] / small['time']:.2f}",
                "memory per cell, likewise": f"{large['memory'] / small['memory']:.2f}",
                "bytes per cell": f"{large['memory'] * 2**20:.0f}",
            }
        )
    report("scaling", rows)
