"""How the default run's time and memory go with the grid and the ranks, on a log-normal medium."""

from jobs import launch, median_of, report

#: By dimension, the cells along an edge for about 10⁵ and 10⁶ cells.
EDGES = {2: (316, 1000), 3: (46, 100)}

if __name__ == "__main__":
    rows = []
    for dim, (few, many) in EDGES.items():
        small = median_of(3, 1, {"case": "lognormal", "arguments": [few, dim]})
        job, ratio = {"case": "lognormal", "arguments": [many, dim]}, (many / few) ** dim
        large, shared = launch(1, job), launch(2, job)
        memory = [result["peak"] - result["idle"] for result in (small, large)]
        rows.append(
            {
                "dimension": dim,
                "seconds at 10⁶ cells": f"{large['whole']:.1f}",
                "time per cell, against 10⁵": f"{large['whole'] / small['whole'] / ratio:.2f}",
                "memory per cell, likewise": f"{memory[1] / memory[0] / ratio:.2f}",
                "bytes per cell": f"{memory[1] * 2**20 / many**dim:.0f}",
                "speed-up on 2 ranks": f"{large['whole'] / shared['whole']:.2f}",
            }
        )
    report("scaling", rows)
