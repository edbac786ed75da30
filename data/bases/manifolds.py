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
    """Coordinates (row, mode) of the known rows, and then of the later ones."""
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
    squared, onward = (cdist(rows, known, "sqeuclidean") for rows in (known, later))
    if method == "laplacian":
        return _laplacian_eigenmap(squared, onward, n_modes, n_neighbours)
    return _diffusion_map(squared, onward, n_modes)


def kernel_pca(known: np.ndarray, rows: np.ndarray, n_modes: int) -> np.ndarray:
    """The scores of `rows` under a Gaussian kernel as wide as the known rows' median distance."""
    from sklearn.decomposition import KernelPCA

    gamma = 1 / _median(cdist(known, known, "sqeuclidean"))
    pca = KernelPCA(n_modes, kernel="rbf", gamma=gamma, eigen_solver="dense").fit(known)
    return pca.transform(rows)


def _median(squared: np.ndarray) -> float:
    return float(np.median(squared[squared > 0])) if squared.any() else 1.0


def _laplacian_eigenmap(
    squared: np.ndarray, onward: np.ndarray, n_modes: int, n_neighbours: int
) -> np.ndarray:
    """Belkin and Niyogi's (2001), where an edge joins two points if either is near the other."""
    reach = np.sort(squared, axis=1)[:, n_neighbours]
    edges = (squared <= np.maximum.outer(reach, reach)) & ~np.eye(len(squared), dtype=bool)
    own_reach = np.sort(onward, axis=1)[:, n_neighbours - 1]
    later_edges = onward <= np.maximum.outer(own_reach, reach)
    bridge = BRIDGE / len(squared)
    return _walk_modes(edges + bridge, later_edges + bridge, n_modes)[1]


def _diffusion_map(squared: np.ndarray, onward: np.ndarray, n_modes: int) -> np.ndarray:
    """Coifman and Lafon's (2006), with the density divided out, after one step of the walk."""
    kernel, later = (np.exp(-one / _median(squared)) + 1e-300 for one in (squared, onward))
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
