"""Nonlinear bases of a series of fields.

Each is learnt from the `known` rows alone. Later rows are placed among them, and change nothing.
"""

from typing import Literal

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

Manifold = Literal["laplacian", "lle", "diffusion", "kernel_pca"]

WITH_NEIGHBOURS = ("laplacian", "lle")
BRIDGE = 1e-3  # in edges, spread over all points, so that no graph falls into pieces


def manifold_scores(
    method: Manifold, known: np.ndarray, later: np.ndarray, n_modes: int, n_neighbours: int = 0
) -> np.ndarray:
    """Embed rows in a few nonlinear coordinates.

    Parameters
    ----------
    method
        A Laplacian eigenmap, a locally linear embedding, a diffusion map or kernel PCA.
    known
        The rows from which the embedding is learnt, shape (row, feature).
    later
        Further rows to place in it, shape (row, feature). There may be none.
    n_modes
        The number of coordinates.
    n_neighbours
        The size of a neighbourhood, for the methods in `WITH_NEIGHBOURS`.

    Returns
    -------
    numpy.ndarray
        Shape (row, mode): the known rows, and then the later ones.
    """
    # Half a second to import, which a loaded fit need not pay.
    from sklearn.manifold import LocallyLinearEmbedding

    if method == "kernel_pca":
        return kernel_pca(known, np.vstack([known, later]), n_modes)
    if method == "lle":
        lle = LocallyLinearEmbedding(
            n_neighbors=n_neighbours,
            n_components=min(n_modes, known.shape[1]),
            eigen_solver="dense",
        )
        scores = lle.fit_transform(known)
        return np.vstack([scores, lle.transform(later)]) if len(later) else scores
    squared, later_squared = (cdist(rows, known, "sqeuclidean") for rows in (known, later))
    if method == "laplacian":
        return _laplacian_eigenmap(squared, later_squared, n_modes, n_neighbours)
    return _diffusion_map(squared, later_squared, n_modes)


def kernel_pca(known: np.ndarray, rows: np.ndarray, n_modes: int) -> np.ndarray:
    """Score `rows` on the kernel principal components of `known`. Both are (row, feature).

    The kernel is `exp(-d^2 / m)`, where m is the median squared distance between known rows. The
    result is (row, mode).
    """
    from sklearn.decomposition import KernelPCA

    gamma = 1 / _median(cdist(known, known, "sqeuclidean"))
    pca = KernelPCA(n_modes, kernel="rbf", gamma=gamma, eigen_solver="dense").fit(known)
    return pca.transform(rows)


def _median(squared: np.ndarray) -> float:
    return float(np.median(squared[squared > 0])) if squared.any() else 1.0


def _laplacian_eigenmap(
    squared: np.ndarray, later_squared: np.ndarray, n_modes: int, n_neighbours: int
) -> np.ndarray:
    """Belkin and Niyogi's (2001) eigenmap. An edge joins two points if either is near the other."""
    radius = np.sort(squared, axis=1)[:, n_neighbours]
    edges = (squared <= np.maximum.outer(radius, radius)) & ~np.eye(len(squared), dtype=bool)
    later_radius = np.sort(later_squared, axis=1)[:, n_neighbours - 1]
    later_edges = later_squared <= np.maximum.outer(later_radius, radius)
    bridge = BRIDGE / len(squared)
    return _walk_modes(edges + bridge, later_edges + bridge, n_modes)[1]


def _diffusion_map(squared: np.ndarray, later_squared: np.ndarray, n_modes: int) -> np.ndarray:
    """Coifman and Lafon's (2006) map, with the density divided out, after one step of the walk."""
    kernel, later = (
        np.exp(-distances / _median(squared)) + 1e-300 for distances in (squared, later_squared)
    )
    density = kernel.sum(axis=1)
    values, scores = _walk_modes(kernel / np.outer(density, density), later / density, n_modes)
    return scores * values


def _walk_modes(
    weights: np.ndarray, later: np.ndarray, n_modes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The slowest modes of a random walk but the constant one, extended by Nystrom's formula."""
    n, root = len(weights), np.sqrt(weights.sum(axis=1))
    values, vectors = linalg.eigh(
        weights / np.outer(root, root), subset_by_index=[n - n_modes - 1, n - 2]
    )
    values, modes = values[::-1], vectors[:, ::-1] / root[:, None]
    steps = later / later.sum(axis=1, keepdims=True)
    return values, np.vstack([modes, steps @ modes / np.where(abs(values) > 1e-12, values, 1)])
