"""The Moran basis of a neighbour graph (Hughes and Haran 2013), from sparse algebra alone."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from envbayes.data.core.errors import InputError
from envbayes.data.space.neighbours import Neighbours

MAX_BASIS = 200_000_000  # numbers
BYTES_PER_NUMBER = 40  # the eigensolver holds several arrays of the basis's size
INITIAL_VECTORS = 64
RESTART_VECTORS = 3
ZERO = 1e-8


def check_size(n_sites: int, n_vectors: int) -> None:
    """Refuse a basis of more than `MAX_BASIS` numbers."""
    if n_sites * n_vectors > MAX_BASIS:
        raise InputError(
            f"{n_vectors:,} spatial vectors on {n_sites:,} cells would need "
            f"{n_sites * n_vectors * BYTES_PER_NUMBER / 1e9:,.0f} GB. Set `n_vectors` to at most "
            f"{MAX_BASIS // n_sites:,}."
        )


def moran_basis(
    neighbours: Neighbours, design: np.ndarray, n_vectors: int | None, threshold: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the smoothest spatial patterns that are orthogonal to a design matrix.

    They are the leading eigenvectors of `P A P`, where A is the adjacency matrix and P projects out
    the design's columns. A vector's Moran's I is `eigenvalue * n_sites / sum(A)`.

    Parameters
    ----------
    neighbours
        The graph.
    design
        Shape (site, column).
    n_vectors
        The largest number of vectors to keep, or None for no limit.
    threshold
        Only vectors with a Moran's I above this, and above zero, are kept.

    Returns
    -------
    basis : numpy.ndarray
        Orthonormal columns, shape (site, vector).
    moran : numpy.ndarray
        Their Moran's I, in decreasing order, shape (vector,).

    Raises
    ------
    InputError
        If the basis would not fit in memory.
    """
    size, adjacency = neighbours.n_sites, neighbours.matrix
    span = linalg.orth(design / np.linalg.norm(design, axis=0), rcond=1e-10)
    start = np.random.default_rng(0).standard_normal(size)
    shift = _above_spectrum(neighbours, start)
    inverse = _restricted_inverse(shift * sparse.eye_array(size) - adjacency, span)
    max_vectors, wanted = size - span.shape[1], n_vectors or INITIAL_VECTORS
    if max_vectors < 1:
        return np.empty((size, 0)), np.empty(0)
    while True:
        wanted = min(wanted, max_vectors)
        check_size(size, wanted)
        # Inverting spreads out the top eigenvalues, which on a large map nearly coincide.
        values, vectors = _leading(inverse, wanted, max_vectors)
        moran = (shift - 1 / values) * size / adjacency.sum()
        if n_vectors or wanted == max_vectors or moran[-1] <= threshold:
            break
        wanted *= 2
    kept = int((moran > max(threshold, ZERO)).sum())
    vectors = vectors[:, :kept]
    return vectors * np.sign(start @ vectors), moran[:kept]


def roughness(neighbours: Neighbours, basis: np.ndarray) -> np.ndarray:
    """Compute the prior precision `K'QK + M'M` of a basis's coefficients.

    K is `basis` (site, vector), and `Q = D - A` is the intrinsic autoregression's precision. Q
    leaves each island's mean free, so M (island, vector), the vectors' means by island, gives those
    means a unit precision. The result is (vector, vector).
    """
    island = connected_components(neighbours.matrix, directed=False)[1]
    shares = 1 / np.bincount(island)[island]
    means = sparse.csr_array((shares, (island, np.arange(len(island))))) @ basis
    laplacian = sparse.diags_array(neighbours.degrees, dtype=float) - neighbours.matrix
    penalty = basis.T @ (laplacian @ basis) + means.T @ means
    return (penalty + penalty.T) / 2


def _leading(operator: LinearOperator, count: int, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues, in falling order, and their vectors.

    Lanczos's method can miss copies of an eigenvalue, which like islands make. So it runs again
    on what is left, until that holds nothing larger.
    """
    rng, size = np.random.default_rng(1), operator.shape[0]
    values, vectors = np.empty(0), np.empty((size, 0))

    def deflated(vector: np.ndarray) -> np.ndarray:
        return operator @ vector - vectors @ (values * (vector @ vectors))

    while len(values) < rank:
        wanted = min(RESTART_VECTORS, rank - count) if len(values) else count
        remaining = LinearOperator(operator.shape, deflated, dtype=float)
        new_values, new_vectors = eigsh(
            remaining, wanted, which="LA", v0=rng.standard_normal(size), tol=1e-10
        )
        if len(values) and new_values.max() < values[-1] * (1 + ZERO):
            break
        order = np.argsort(-np.append(values, new_values), kind="stable")[:count]
        values, vectors = (
            np.append(values, new_values)[order],
            np.hstack([vectors, new_vectors])[:, order],
        )
    return values, vectors


def _above_spectrum(neighbours: Neighbours, start: np.ndarray) -> float:
    """A number just above the adjacency matrix's largest eigenvalue."""
    largest = eigsh(neighbours.matrix, 1, which="LA", v0=np.abs(start), tol=1e-3)[0][0]
    return min(1.005 * largest, 1.0001 * neighbours.degrees.max())


def _restricted_inverse(matrix: sparse.sparray, span: np.ndarray) -> LinearOperator:
    """A positive definite matrix's inverse among the vectors that are orthogonal to `span`."""
    options = {"SymmetricMode": True}
    solve = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
    solved = solve(span)
    correction = np.linalg.solve(span.T @ solved, solved.T)
    return LinearOperator(
        matrix.shape, lambda vector: solve(vector) - solved @ (correction @ vector), dtype=float
    )
