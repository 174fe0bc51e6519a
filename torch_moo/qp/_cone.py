"""Projection on the cone of directions that raise no objective."""

import daqp
import numpy as np

from torch_moo.qp._problem import SolverError


def cone_multipliers(gram: np.ndarray, products: np.ndarray) -> np.ndarray | None:
    """Return μ >= 0 such that ``z - Jᵀμ`` is the projection of z on the cone ``{v : Jv <= 0}``.

    It is the non-negative least-squares problem ``min |Jᵀμ - z|``.

    Args:
        gram: ``J Jᵀ``, shape (m, m), float64, with no zero on its diagonal.
        products: ``J z``, shape (m,).

    Returns:
        Shape (m,), or ``None`` if the solver fails.
    """
    if (products <= 0).all():
        return np.zeros_like(products)
    norms = np.sqrt(gram.diagonal())
    target = products / norms
    scale = np.abs(target).max()
    # With cosines = RᵀR, project z's coordinates in the gradients' span on {y : Rᵀy <= 0}. That
    # problem's Hessian is the identity, even when gradients repeat or outnumber the parameters.
    eigenvalues, eigenvectors = np.linalg.eigh(gram / norms / norms[:, None])
    kept = eigenvalues > 1e-15 * eigenvalues[-1]
    roots, eigenvectors = np.sqrt(eigenvalues[kept]), eigenvectors[:, kept]
    coordinates = (target / scale) @ eigenvectors / roots
    _, _, status, details = daqp.solve(
        np.eye(len(roots)),
        -coordinates,
        np.ascontiguousarray(eigenvectors * roots),
        np.zeros(len(norms)),
        np.full(len(norms), -1e30),
        primal_tol=1e-12,
        zero_tol=1e-18,
        sing_tol=1e-16,
    )
    return np.maximum(details["lam"], 0) * scale / norms if status > 0 else None


def lift(gram: np.ndarray, weights: np.ndarray, protected: np.ndarray) -> np.ndarray:
    """Return the smallest addition to ``weights`` for which no ``protected`` objective rises.

    Args:
        gram: ``J Jᵀ``, shape (m, m), float64. No protected gradient is zero.
        weights: Shape (m,). The step is ``-(weights @ J)``.
        protected: A mask of shape (m,).
    """
    found = cone_multipliers(gram[np.ix_(protected, protected)], -(gram @ weights)[protected])
    if found is None:
        raise SolverError(
            f"No step was found that raises none of {protected.sum()} objectives. Remove "
            "objectives that nearly repeat others, and report the Gram matrix as a bug."
        )
    added = np.zeros(len(weights))
    added[protected] = found
    return added
