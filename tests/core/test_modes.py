"""Small matrices in their eigenvectors, against NumPy's solves with the matrices themselves."""

import numpy as np
import pytest
import scipy.sparse

from gmsfem_dolfinx.algebra.modes import Modes


def gram(random, size, rank):
    columns = random.normal(size=(size, rank))
    return columns @ columns.T


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("ranks", [(), (1,), (1, 2, 1), (9, 30)])
def test_parts_that_vary_are_solved_and_multiplied_exactly(seed, ranks):
    random, size = np.random.default_rng(seed), 30
    # Neither matrix is regular by itself, and the functions differ widely in size.
    scales = np.outer(*[10 ** random.uniform(-3, 3, size)] * 2)
    C, B, *parts = (scales * gram(random, size, rank) for rank in (20, 25, *ranks))
    changes = [random.integers(0, 2, 12) * 1.0 for _ in parts]
    modes = Modes(C, [B, *map(scipy.sparse.csr_array, parts)], 3.0, changes)
    V, units = modes.vectors, np.sqrt(scales.diagonal())
    for c, b in [(1.0, 0.1), (1.0, 0.1), (1.5, 7.0)]:
        weights = tuple(random.integers(0, 2, len(parts)) * 1.0)
        stiffness = sum((w * part for w, part in zip(weights, parts, strict=True)), B)
        loads = random.normal(size=(2, size)) * units
        y = modes.solver(c, b, weights, 1)(loads @ V)
        wanted = np.linalg.solve(c * C + b * stiffness, loads.T).T
        assert y @ V.T * units == pytest.approx(wanted * units, rel=1e-8, abs=1e-10)
        assert modes.mass(y) == pytest.approx(wanted @ C @ V, abs=1e-8)
        assert modes.stiffness(y, weights) == pytest.approx(wanted @ stiffness @ V, abs=1e-8)
        for found, matrix in zip(modes.stiffness_parts(y), (B, *parts), strict=True):
            assert found == pytest.approx(wanted @ matrix @ V, abs=1e-8)
