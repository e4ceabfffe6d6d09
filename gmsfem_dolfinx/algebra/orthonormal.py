"""Make columns orthonormal, and drop those that depend on the others."""

import numpy as np
from mpi4py import MPI
from scipy.linalg import lapack

# A direction that keeps less than this share of its square is lost in rounding.
_DEPENDENT = 1e-13


def whitening(gram: np.ndarray, squares: np.ndarray | None = None) -> np.ndarray:
    """T with Tᵀ · gram · T = I, without the directions that are lost in rounding.

    If the columns are what a projection has left of others, give those others' `squares`. Rounding
    is then judged against them, and not against the largest direction that is left.
    """
    sizes = np.diagonal(gram) if squares is None else squares
    scale = np.divide(1, np.sqrt(abs(sizes)), out=np.zeros(len(gram)), where=sizes > 0)
    values, vectors = np.linalg.eigh((gram + gram.T) / 2 * scale * scale[:, None])
    kept = values > _DEPENDENT * (values.max(initial=0) if squares is None else 1)
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])


def gram_schmidt(gram: np.ndarray, floor: float = 1e-11) -> tuple[np.ndarray, list[int]]:
    """T with Tᵀ · gram · T = I that keeps the order of the columns, and the columns it uses.

    A column that depends on earlier ones, to `floor` of its square, is dropped.
    """
    factor, failed = lapack.dpotrf(gram)
    if len(gram) and not failed and (np.diagonal(factor) ** 2 > floor * np.diagonal(gram)).all():
        return lapack.dtrtri(factor)[0], list(range(len(gram)))
    transform, kept = np.empty((len(gram), 0)), []
    for column, direction in enumerate(np.eye(len(gram))):
        for _ in range(2):
            direction = direction - transform @ (transform.T @ (gram @ direction))
        square = direction @ gram @ direction
        if square > floor * gram[column, column] > 0:
            transform = np.column_stack([transform, direction / np.sqrt(square)])
            kept.append(column)
    return transform, kept


def leading_directions(comm: MPI.Comm, block: np.ndarray, floor: float) -> np.ndarray:
    """Orthonormal columns that span a distributed block down to singular value `floor`.

    A Gram matrix would square that floor, so this takes the QR factors of the block itself.
    """
    # A factorization of short pieces, and then of their triangles, stays within the cache.
    pieces = np.array_split(block, 1 + len(block) // 2000)
    triangles = [np.linalg.qr(piece, mode="r") for piece in pieces if piece.any()]
    triangle = np.linalg.qr(np.vstack([*triangles, np.zeros((1, block.shape[1]))]), mode="r")
    _, values, directions = np.linalg.svd(np.vstack(comm.allgather(triangle)), full_matrices=False)
    kept = comm.bcast(values > floor)
    return ((directions[kept] / values[kept, None]) @ block.T).T
