"""What the analysis says of the split scheme, on random pairs through the stepping layer."""

import numpy as np
import pytest
import scipy.linalg
from dense_schemes import first_part, levels, random_pair, spectral_radius
from paper_tools import marched

import gmsfem_dolfinx as gms


@pytest.mark.parametrize("p", [2, 3])
@pytest.mark.parametrize(
    "options",
    [{}, {"mu": 2.5, "sigma": 1.7}, {"coupling": "triangular"}, {"coupling": "symmetric"}],
    ids=["default", "weighted", "triangular", "symmetric"],
)
def test_first_order_in_the_step(p, options):
    rng = np.random.default_rng(p)
    C, B, block = random_pair(rng, p, alike=0.3)
    B /= scipy.linalg.eigvalsh(B, C)[-1] / 5
    # The load is made for Z = a cos t + b sin 2t.
    a, b = rng.normal(size=(2, len(C)))
    errors = []
    for steps in (200, 400, 800):
        t = np.linspace(0, 1, steps + 1)[:, None]
        exact = a * np.cos(t) + b * np.sin(2 * t)
        loads = (2 * b * np.cos(2 * t) - a * np.sin(t)) @ C + exact @ B
        Z = marched(C, B, gms.Split(np.bincount(block), **options), 1 / steps, a, loads)
        errors.append(abs(Z - exact).max())
    assert -np.diff(np.log2(errors)) == pytest.approx([1, 1], abs=0.1)


def squares(rows, matrix):
    return np.einsum("ni,ij,nj->n", rows, matrix, rows)


@pytest.mark.parametrize("p", range(2, 7))
@pytest.mark.parametrize("seed", range(6))
def test_energy_estimate_at_every_step(p, seed):
    rng = np.random.default_rng([p, seed])
    C, B, block = random_pair(rng, p, alike=(0.3, 0.7, 0.95)[seed % 3])
    tau, steps = 10 ** rng.uniform(-3, 1), 60
    mu, sigma = p / 2 + (seed >= 3) * rng.uniform(0, 1, 2)
    # No load for the second half, where the energy has to fall.
    loads = rng.normal(size=(steps + 1, len(C))) * (np.arange(steps + 1) < steps // 2)[:, None]
    Z = marched(C, B, gms.Split(np.bincount(block), mu, sigma), tau, rng.normal(size=len(C)), loads)

    C1, B1 = first_part(C, block), first_part(B, block)
    D = tau * (mu * C1 - C / 2) + tau**2 * (sigma * B1 / 2 - B / 4)
    assert np.linalg.eigvalsh(D)[0] > 0
    energy = squares(np.diff(Z, axis=0), D) / tau**2 + squares((Z[1:] + Z[:-1]) / 2, B)
    rounding = 1e-9 * energy.max()
    assert (np.diff(energy) <= tau / 2 * squares(loads[2:], np.linalg.inv(C)) + rounding).all()
    # The identity behind the estimate, which leaves no slack for a wrong D to hide in.
    mean = (Z[2:] - Z[:-2]) / 2
    change = 2 * np.sum(loads[2:] * mean, axis=1) - 2 / tau * squares(mean, C + tau * sigma * B1)
    np.testing.assert_allclose(np.diff(energy), change, atol=rounding)


@pytest.mark.parametrize("p", range(2, 7))
def test_the_papers_bound_admits_growth(p):
    C, B, block = random_pair(np.random.default_rng(p), p, alike=0.9)
    mu, sigma = p / 2 + 0.01, p / 4 + 0.01
    assert np.linalg.eigvalsh(mu * first_part(C, block) - C / 2)[0] > 0
    assert np.linalg.eigvalsh(sigma * first_part(B, block) - B / 4)[0] > 0
    assert spectral_radius(C, B, block, 1.0, mu, sigma) > 1.5
    scheme = gms.Split(np.bincount(block), mu, sigma, allow_unstable=True)
    Z = marched(C, B, gms.Split(scheme.blocks), 1.0, np.ones(len(C)), np.zeros((100, len(C))))
    assert squares(Z, B)[-1] < squares(Z, B)[0]
    with pytest.raises(gms.RunError, match="unstable"):
        marched(C, B, scheme, 1.0, np.ones(len(C)), np.zeros((100, len(C))))


@pytest.mark.parametrize("seed", range(4))
def test_error_recurrence(seed):
    rng = np.random.default_rng(seed)
    C, B, block = random_pair(rng, 2, alike=0.6)
    tau, start, loads = 10.0 ** (seed - 3), rng.normal(size=len(C)), rng.normal(size=(30, len(C)))
    Z = marched(C, B, gms.Split(np.bincount(block), 1, 1), tau, start, loads)
    e = levels(C, B, block, tau, start, loads, startup=len(loads)) - Z
    C2, B2, delta = C - first_part(C, block), B - first_part(B, block), np.diff(Z, axis=0)
    left = e[2:] @ (C + tau * B)
    right = e[1:-1] @ C + delta[:-1] @ C2 - delta[1:] @ (C2 + tau * B2)
    np.testing.assert_allclose(left, right, atol=1e-7 * abs(left).max())
