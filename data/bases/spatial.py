"""A basis for the patterns in which a survey's sites rise and fall together."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from envbayes.data.bases.nmf import PSEUDO_COUNT
from envbayes.data.space.neighbours import on_sphere

MAX_KNOTS = 400  # bounds the work, which is then linear in the sites
MAX_STRONG, N_SHUFFLES = 12, 9
MARGIN = 1.5  # a pattern that only just beats the noise is itself mostly noise


class SpatialBasis(NamedTuple):
    """Patterns over sites, orthonormal under the sites' weights.

    The common patterns come first: 1 at every site, and then any that stand out in the data. Smooth
    ones follow, from broad to fine.

    Attributes
    ----------
    patterns
        Shape (site, component).
    common
        Each common pattern's share of the common patterns' variance in the data.
    spectrum
        Each smooth pattern's eigenvalue, relative to the first.
    shares
        Each pattern's share of the changes that all the patterns explain, shape (component,).
    """

    patterns: np.ndarray
    common: np.ndarray
    spectrum: np.ndarray
    shares: np.ndarray


def spatial_basis(rates: xr.DataArray, weights: np.ndarray, max_patterns: int) -> SpatialBasis:
    """Find the patterns in which sites' log rates change together.

    The smooth patterns are eigenvectors of a correlation `exp(-distance / length_scale)` or, for
    sites without positions, of one that holds within regions.

    Parameters
    ----------
    rates
        Dimensions (site, time), with any coordinates `lon` and `lat`, or `region`.
    weights
        Shape (site,), summing to one.
    max_patterns
        The largest number of patterns.

    Returns
    -------
    SpatialBasis
        The patterns and their variances.
    """
    root = np.sqrt(weights)[:, None]
    # Changes, not departures from a mean: sites that each drift would otherwise make a pattern.
    logs = pd.DataFrame(np.log(rates.to_numpy() + PSEUDO_COUNT))
    changes = (logs - logs.ffill(axis=1).shift(axis=1)).fillna(0).to_numpy()[:, 1:]
    overall_variance = ((weights @ changes) ** 2).sum() + 1e-6
    smooth, changes = (root * (part - weights @ part) for part in (_smooth_factor(rates), changes))

    # A pattern keeps only its smooth part, unless the rest stands out from noise by itself.
    span = _eigen(smooth, max_patterns - 1)[0]
    smooth_changes = span @ (span.T @ changes)
    rough = _significant_series(changes - smooth_changes)
    broad = _significant_series(changes - changes @ rough @ rough.T)
    strong, variances = _eigen(
        np.hstack([changes @ rough, smooth_changes @ broad]), max_patterns - 1
    )

    rest, values = _eigen(smooth - strong @ (strong.T @ smooth), max_patterns - 1 - len(variances))
    common = np.append(overall_variance, variances)
    explained = np.append(common, ((rest.T @ changes) ** 2).sum(axis=1))
    patterns = np.hstack([root, strong, rest]) / root
    return SpatialBasis(
        patterns, common / common.sum(), values / values[:1], explained / explained.sum()
    )


def site_points(sites: xr.DataArray) -> np.ndarray | None:
    """Points (site, axis) whose distances are those between sites, if these have positions."""
    if "lon" in sites.coords:
        return on_sphere(sites.lon.to_numpy(), sites.lat.to_numpy())
    if "x" in sites.coords:
        return np.column_stack([sites.x, sites.y])
    return None


def _smooth_factor(rates: xr.DataArray) -> np.ndarray:
    """G such that G G' is the correlation between sites."""
    points = site_points(rates)
    if points is not None:
        placed = np.isfinite(points).all(axis=1)
        knots = farthest_points(np.unique(points[placed], axis=0), MAX_KNOTS)
        if len(knots) > 1:
            distances = cdist(knots, knots)
            length_scale = np.median(distances[distances > 0])
            values, vectors = np.linalg.eigh(np.exp(-distances / length_scale))
            factor = np.exp(-cdist(points, knots) / length_scale) @ (
                vectors / np.sqrt(values.clip(1e-9))
            )
            return np.where(placed[:, None], factor, factor[placed].mean(axis=0))
    if "region" in rates.coords:
        regions = rates.region.to_numpy()
        return (regions[:, None] == np.unique(regions)).astype(float)
    return np.ones((rates.sizes["site"], 1))


def farthest_points(points: np.ndarray, max_points: int) -> np.ndarray:
    """Pick some of the points (point, axis), each the farthest from those picked before it."""
    if len(points) <= max_points:
        return points
    chosen, nearest = [0], np.full(len(points), np.inf)
    while len(chosen) < max_points:
        nearest = np.minimum(nearest, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(nearest.argmax()))
    return points[chosen]


def _eigen(factor: np.ndarray, max_vectors: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvectors and eigenvalues of factor @ factor.T."""
    vectors, values, _ = np.linalg.svd(factor, full_matrices=False)
    n = min(max_vectors, int((values > 1e-4 * values.max(initial=0) + 1e-9).sum()))
    vectors = vectors[:, :n]
    return vectors * np.sign(vectors[abs(vectors).argmax(axis=0), range(n)]), values[:n] ** 2


def _significant_series(changes: np.ndarray) -> np.ndarray:
    """The (time, pattern) series of the leading patterns that beat shuffles of their residuals.

    A shuffle shifts each site's series circularly by a random amount. That keeps its noise, and
    breaks only what sites share.
    """
    (n_sites, n_times), rng = changes.shape, np.random.default_rng(0)
    _, values, series = np.linalg.svd(changes, full_matrices=False)
    shifts = np.arange(n_times) + rng.integers(n_times, size=(N_SHUFFLES, n_sites, 1))
    for n in range(min(MAX_STRONG, min(n_sites, n_times) // 5), 0, -1):
        residuals = changes - changes @ series[:n].T @ series[:n]
        # Taking patterns out takes some of the noise with them.
        residuals *= np.sqrt(n_sites * n_times / ((n_sites - n) * (n_times - n)))
        shuffles = (np.take_along_axis(residuals, shift % n_times, axis=1) for shift in shifts)
        if all(
            values[n - 1] > MARGIN * np.linalg.norm(shuffled, 2) + 1e-9 for shuffled in shuffles
        ):
            return series[:n].T
    return series[:0].T
