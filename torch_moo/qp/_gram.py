"""Small facts about symmetric matrices of inner products, and a compact way to store one."""

import math

import numpy as np


def largely_cancel(gram: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the weighted gradients cancel more than two equal ones do at 120 degrees.

    A small error in the weights then turns their sum a long way. Shapes are (m, m) and (m,).
    """
    return bool(weights @ gram @ weights < 0.5 * (weights**2 @ gram.diagonal()))


def mirrored(matrix: np.ndarray) -> np.ndarray:
    """The matrix, symmetric to the last bit, so that `triangle` loses nothing."""
    return (matrix + matrix.T) / 2


def triangle(matrix: np.ndarray) -> np.ndarray:
    """The entries on and under the diagonal, as a new vector."""
    return matrix[np.tril_indices(len(matrix))]


def from_triangle(entries: np.ndarray) -> np.ndarray:
    """Undo `triangle`."""
    m = math.isqrt(2 * len(entries))
    matrix, lower = np.zeros((m, m), entries.dtype), np.tril_indices(m)
    matrix[lower] = matrix.T[lower] = entries
    return matrix
