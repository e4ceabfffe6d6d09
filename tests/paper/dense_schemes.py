"""The time schemes for C Z' + B Z = f in the paper's own form, with dense matrices.

It shares no code with the package. `block` holds the block of each row, and `loads[n]` is fⁿ.
"""

import numpy as np


def first_part(matrix, block, coupling="diagonal"):
    """C₁ of C, or B₁ of B."""
    diagonal = np.where(block[:, None] == block, matrix, 0)
    if coupling == "diagonal":
        return diagonal
    return np.where(block[:, None] > block, matrix, 0) + diagonal / 2


def split_step(C, B, block, tau, mu, sigma, coupling, now, before, load):
    if coupling == "symmetric":
        K = C + tau * B
        lower = np.where(block[:, None] >= block, K, 0)
        P = lower @ np.linalg.solve(first_part(K, block), lower.T)
        guess = 2 * now - before
        return guess + np.linalg.solve(P, tau * load + C @ now - K @ guess)
    C1, B1 = first_part(C, block, coupling), first_part(B, block, coupling)
    C2, B2 = C - C1, B - B1
    phi = tau * load - (tau * (1 - sigma) * B1 + tau * B2 + (1 - 2 * mu) * C1 + C2) @ now
    return np.linalg.solve(mu * C1 + tau * sigma * B1, phi + ((1 - mu) * C1 + C2) @ before)


def levels(C, B, block, tau, start, loads, mu=1, sigma=1, coupling="diagonal", startup=1):
    """Z⁰, Z¹, … as rows. The first `startup` steps are backward Euler."""
    Z = [start]
    for n, load in enumerate(loads[1:]):
        if n < startup:
            Z.append(np.linalg.solve(C + tau * B, C @ Z[n] + tau * load))
        else:
            Z.append(split_step(C, B, block, tau, mu, sigma, coupling, Z[n], Z[n - 1], load))
    return np.array(Z)


def spectral_radius(C, B, block, tau, mu, sigma, coupling="diagonal"):
    """Of the map from (Zⁿ, Zⁿ⁻¹) to (Zⁿ⁺¹, Zⁿ) with no load."""
    now, before = np.vsplit(np.eye(2 * len(C)), 2)
    following = split_step(C, B, block, tau, mu, sigma, coupling, now, before, 0)
    return abs(np.linalg.eigvals(np.vstack([following, now]))).max()


def random_pair(rng, p, alike, size=4):
    """C, B and `block`, for p blocks of `size` rows.

    Blocks that nearly span the same space, as `alike` nears 1, are the hardest to split.
    """

    def gram(scales):
        shared = np.tile(rng.normal(size=(3 * p * size, size)), p)
        functions = alike * shared + (1 - alike) * rng.normal(size=shared.shape)
        functions *= scales
        return functions.T @ functions / len(functions)

    C, B = gram(1), gram(np.tile(10 ** rng.uniform(-0.5, 1.5, size), p))
    return C, B, np.repeat(np.arange(p), size)
