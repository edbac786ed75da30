"""Non-negative factorisation of a count matrix, with an offset and missing entries."""

from typing import NamedTuple

import numpy as np

PSEUDO_COUNT = 0.5
GAP_WEIGHT = 0.25


class Factors(NamedTuple):
    """A factorisation: `counts[s, t]` is about `offset[s] + basis[s] @ coefficients[t]`.

    Attributes
    ----------
    basis
        Shape (site, rank). Each column has a mean of 1.
    offset
        Shape (site,).
    coefficients
        Shape (time, rank).
    """

    basis: np.ndarray
    offset: np.ndarray
    coefficients: np.ndarray


def site_means(counts: np.ndarray) -> np.ndarray:
    """Average (site, time) counts over time, skipping NaN. A total of zero counts as a half."""
    n_observed = np.isfinite(counts).sum(axis=1)
    return np.maximum(np.nansum(counts, axis=1), PSEUDO_COUNT) / np.maximum(n_observed, 1)


def _outer_norm(vectors: tuple[np.ndarray, np.ndarray]) -> float:
    return float(np.linalg.norm(vectors[0]) * np.linalg.norm(vectors[1]))


def nndsvd(matrix: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Compute starting factors by non-negative double SVD (Boutsidis and Gallopoulos 2008).

    Each SVD term of `matrix` (site, time) is replaced by the larger of its positive and negative
    parts. The results are a basis (site, rank) and coefficients (time, rank).
    """
    lefts, values, rights = np.linalg.svd(matrix, full_matrices=False)
    basis, coefficients = np.zeros((len(matrix), rank)), np.zeros((matrix.shape[1], rank))
    for k in range(rank):
        parts = [((sign * lefts[:, k]).clip(0), (sign * rights[k]).clip(0)) for sign in (1, -1)]
        left, right = max(parts, key=_outer_norm)
        basis[:, k], coefficients[:, k] = left, values[k] * right
    return basis, coefficients


def offset_nmf(
    counts: np.ndarray,
    rank: int,
    exposure: np.ndarray | float = 1.0,
    *,
    tolerance: float = 1e-4,
    max_iterations: int = 2000,
) -> Factors:
    """Factorise counts under Poisson loss, by multiplicative updates.

        counts[s, t] ~ Poisson(exposure[s, t] * (offset[s] + basis[s] @ coefficients[t]))

    Missing counts are skipped, but with many basis vectors the fit in a gap is then arbitrary,
    often by orders of magnitude. So two weak penalties are added. The fit in a gap is pulled
    towards the site's mean times that year's level, with `GAP_WEIGHT` of a count's weight. And each
    basis entry and offset gets half a pseudo-count, which keeps every intensity positive.

    Parameters
    ----------
    counts
        Shape (site, time), with NaN for a missing count.
    rank
        The number of basis vectors.
    exposure
        A number, or shape (site, time).
    tolerance
        Updates stop once ten of them improve the loss by less than this for each count.
    max_iterations
        The largest number of updates.

    Returns
    -------
    Factors
        The factors, for one unit of exposure.
    """
    observed = np.isfinite(counts)
    counts = counts / exposure
    means = site_means(counts)
    share = (means / means.mean())[:, None]
    level = np.nansum(counts, axis=0) / (means @ observed).clip(1e-300)
    filled = np.where(observed, counts, np.outer(means, level))
    weight = np.where(observed, exposure, GAP_WEIGHT)
    values = weight * filled

    basis, coefficients = nndsvd(filled, rank)
    scale = basis.mean(axis=0).clip(1e-12)
    # Multiplicative updates never leave zero, so start a little way from it.
    basis = basis / scale + 0.01 * share
    coefficients = coefficients * scale + 0.01 * means.mean() / rank
    # The offset is one more basis vector, whose coefficient is the same in every year.
    basis = np.hstack([basis, share])
    coefficients = np.hstack([coefficients, np.full((len(coefficients), 1), means.mean() / 10)])

    previous = np.inf
    for iteration in range(max_iterations):
        ratio = values / (basis @ coefficients.T)
        basis = (basis * (ratio @ coefficients) + PSEUDO_COUNT) / (
            weight @ coefficients + PSEUDO_COUNT / share
        )
        fitted = basis @ coefficients.T
        if iteration % 10 == 0:
            loss = (weight * fitted - values * np.log(fitted)).sum()
            loss += PSEUDO_COUNT * (basis / share - np.log(basis)).sum()
            if previous - loss < tolerance * observed.sum():
                break
            previous = loss
        gain = ((values / fitted).T @ basis[:, :-1]) / (weight.T @ basis[:, :-1])
        coefficients[:, :-1] = (coefficients[:, :-1] * gain).clip(1e-12)

    scale = basis[:, :-1].mean(axis=0)
    offset = basis[:, -1] * coefficients[0, -1]
    return Factors(basis[:, :-1] / scale, offset, coefficients[:, :-1] * scale)
