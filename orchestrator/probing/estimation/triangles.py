"""Cholesky factors of the identity plus a Gram matrix, by QR where squaring would lose too much."""

import numpy as np
from scipy.linalg import blas, lapack

from orchestrator.grid.feeder import RealArray

LARGEST_SAFE_SQUARE = 1e11  # normal equations lose this factor of double precision's 1e16


def stacked_factor(matrix: RealArray) -> RealArray:
    """The upper triangle R with `R.T @ R = matrix.T @ matrix + I`."""
    size = matrix.shape[1]
    if not matrix.size:
        return np.eye(size)
    square = gram(matrix)
    if square.diagonal().max() < LARGEST_SAFE_SQUARE:
        factor = cholesky_plus_identity(square, square.diagonal().copy())
        if factor is not None:
            return factor
    triangle: RealArray = lapack.dtpqrt(0, min(size, 32), np.eye(size), matrix)[0]
    return triangle


def cholesky_plus_identity(square: RealArray, uncancelled: RealArray) -> RealArray | None:
    """The upper factor of `square + I`, which it overwrites; None if rounding has spoiled it.

    `uncancelled` is the diagonal before anything was subtracted from it.
    """
    if not square.size:
        return square
    square.flat[:: len(square) + 1] += 1
    factor, failed = lapack.dpotrf(square, overwrite_a=True)
    if failed or (uncancelled > LARGEST_SAFE_SQUARE * factor.diagonal() ** 2).any():
        return None
    return np.asarray(factor)


def gram(matrix: RealArray) -> RealArray:
    """The upper triangle of `matrix.T @ matrix`."""
    row_major = matrix.flags.c_contiguous
    square: RealArray = blas.dsyrk(1.0, matrix.T if row_major else matrix, trans=not row_major)
    return square


def solved(factor: RealArray, data: RealArray, *, transposed: bool = False) -> RealArray:
    """`inv(factor) @ data`, or `inv(factor.T) @ data`, for an upper triangle."""
    if not data.size:
        return data
    if data.ndim == 1:
        return np.asarray(blas.dtrsv(factor, data, trans=transposed))
    if data.flags.c_contiguous:
        return np.asarray(blas.dtrsm(1.0, factor, data.T, side=1, trans_a=not transposed).T)
    return np.asarray(blas.dtrsm(1.0, factor, data, trans_a=transposed))
