"""Non-negative factorisation of a count matrix, with an offset and missing entries."""

from typing import NamedTuple

import numpy as np

PSEUDO_COUNT = 0.5
GAP_WEIGHT = 0.25


class Factors(NamedTuple):
    """counts[site, time] is about offset[site] + basis[site] @ coefficients[time]."""

    basis: np.ndarray
    offset: np.ndarray
    coefficients: np.ndarray


def site_means(counts: np.ndarray) -> np.ndarray:
    """Each site's mean count; a site that was always zero gets half a count over all its years."""
    seen = np.isfinite(counts).sum(axis=1)
    return np.maximum(np.nansum(counts, axis=1), PSEUDO_COUNT) / np.maximum(seen, 1)


def nndsvd(matrix: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Boutsidis and Gallopoulos's (2008) start: the larger one-signed part of each SVD term."""
    lefts, values, rights = np.linalg.svd(matrix, full_matrices=False)
    basis, coefficients = np.zeros((len(matrix), rank)), np.zeros((matrix.shape[1], rank))
    for k in range(rank):
        parts = [((sign * lefts[:, k]).clip(0), (sign * rights[k]).clip(0)) for sign in (1, -1)]
        left, right = max(parts, key=lambda p: float(np.linalg.norm(p[0]) * np.linalg.norm(p[1])))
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
    """Factorise (site, time) counts under Poisson loss, where NaN marks a missing count.

    The factors are for one unit of `exposure`.

    Missing counts are skipped, but with many basis vectors the fit in a gap is then arbitrary,
    often by orders of magnitude. So two weak penalties are added. The fit in a gap is pulled
    towards the site's mean times that year's level, with `GAP_WEIGHT` of a count's weight. And
    each basis entry and offset gets half a pseudo-count, which keeps every intensity positive.

    Each basis vector has mean 1. Updates stop once ten of them improve the loss by less than
    `tolerance` for each count.
    """
    seen = np.isfinite(counts)
    counts = counts / exposure
    means = site_means(counts)
    share = (means / means.mean())[:, None]
    level = np.nansum(counts, axis=0) / (means @ seen).clip(1e-300)
    filled = np.where(seen, counts, np.outer(means, level))
    weight = np.where(seen, exposure, GAP_WEIGHT)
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
            if previous - loss < tolerance * seen.sum():
                break
            previous = loss
        gain = ((values / fitted).T @ basis[:, :-1]) / (weight.T @ basis[:, :-1])
        coefficients[:, :-1] = (coefficients[:, :-1] * gain).clip(1e-12)

    scale = basis[:, :-1].mean(axis=0)
    offset = basis[:, -1] * coefficients[0, -1]
    return Factors(basis[:, :-1] / scale, offset, coefficients[:, :-1] * scale)
