"""Problems on a bar whose solutions are known as series."""

from mpi4py import MPI  # isort: skip

import numpy as np

import gmsfem_dolfinx as gms

WORLD = MPI.COMM_WORLD
CELLS, PROBES = 400, (0.1, 0.3, 0.5)
MODES = np.pi * np.arange(1, 4001)


def bar(comm=WORLD, **data):
    sides = {"xmin": gms.Dirichlet(data.pop("left", 0.0)), "xmax": gms.Dirichlet(0.0)}
    probes = {str(x): (x, 0.0) for x in PROBES}
    mesh = gms.box_mesh(comm, (1, 2 / CELLS), (CELLS, 2))
    return gms.Problem(mesh, boundary=sides, **{"probes": probes} | data)


def series(amplitudes, x):
    return amplitudes @ np.sin(np.outer(MODES, x))


def shock():
    """One end is heated to 1 at the start."""

    def exact(t, x):
        return (1 - x - series(2 / MODES * np.exp(-np.outer(t, MODES**2)), x)) * (t > 0)[:, None]

    return bar(left=1.0), exact, 0.2


def tide():
    """One end follows a sine, for four periods."""
    rate = 40 * np.pi

    def exact(t, x):
        decay, phase = MODES**2, rate * t[:, None]
        lag = decay * (np.cos(phase) - np.exp(-decay * t[:, None])) + rate * np.sin(phase)
        return np.sin(phase) * (1 - x) - series(2 / MODES * rate * lag / (decay**2 + rate**2), x)

    return bar(left="sin(40*pi*t)"), exact, 0.2


def shut_in():
    """A source in the left fifth is shut off two thirds of the way through."""
    shares = 2 * (1 - np.cos(0.2 * MODES)) / MODES**3

    def exact(t, x):
        def since(start):
            return 1 - np.exp(-np.outer(np.maximum(t - start, 0), MODES**2))

        return series(shares * (since(0) - since(0.137)), x)

    where = (np.arange(CELLS) < CELLS // 5)[None] * 1.0
    return bar(source=[(gms.Table([0, 0.137], [1, 0], "step"), where)]), exact, 0.2


CASES = {"shock": shock, "tide": tide, "shut-in": shut_in}


def output_error(solution, problem, series, jumps):
    """In the probes against the series, and in the inflows against exact integration.

    Each is a share of its movement. The inflows count once the jumps have passed.
    """
    times = solution.times
    exact = gms.solve_fine(problem, times=times, scheme="exact", estimate=False)
    counts = np.ones(len(times), bool)
    for start, end in zip([0, *jumps], [*jumps, times[-1]], strict=True):
        fifth = times[np.minimum(np.searchsorted(times, start + 1e-12) + 4, solution.steps)]
        until = min(max(fifth, start + 0.01 * times[-1]), (start + end) / 2)
        counts[(times > start + 1e-12) & (times <= until + 1e-12)] = False
    counts[0], movements = False, solution.estimate.movements
    errors = [
        abs(values - np.interp(times, exact.times, exact.inflow[side]))[counts].max()
        / movements[f"inflow:{side}"]
        for side, values in solution.inflow.items()
    ]
    for x, values in zip(PROBES, series(times, np.array(PROBES)).T, strict=True):
        errors.append(abs(solution.probes[str(x)] - values)[1:].max() / movements[f"probe:{x}"])
    return max(errors)


def true_error(solution, exact):
    """At the end and in the probes, as a share of the range of u."""
    x = solution.u.function_space.tabulate_dof_coordinates()[:, 0]
    at_end = abs(solution.u.x.array - exact(solution.times[-1:], x)[0]).max()
    histories = np.transpose(list(solution.probes.values()))
    in_probes = abs(histories - exact(solution.times, np.array(PROBES)))[1:].max()
    whole = exact(np.linspace(0, solution.times[-1], 161), np.linspace(0, 1, 101))
    at_end = solution.u.function_space.mesh.comm.allreduce(at_end, MPI.MAX)
    return max(at_end, in_probes) / np.ptp(whole)
