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
    """`patterns` (site, component) are orthonormal under the sites' weights.

    The common ones come first: 1 at every site, and then any that stand out in the data. Smooth
    ones follow, from broad to fine.
    """

    patterns: np.ndarray
    common: np.ndarray  # each common pattern's share of their variance in the data
    spectrum: np.ndarray  # each smooth one's eigenvalue, relative to the first
    shares: np.ndarray  # each pattern's share of the changes in the data that they all hold


def spatial_basis(rates: xr.DataArray, weights: np.ndarray, most: int) -> SpatialBasis:
    """At most `most` patterns for (site, time) `rates`, under weights that sum to one.

    The smooth patterns are eigenvectors of a correlation that falls with distance or, for sites
    without positions, that holds within regions.
    """
    root = np.sqrt(weights)[:, None]
    # Changes, not departures from a mean: sites that each drift would otherwise make a pattern.
    logs = pd.DataFrame(np.log(rates.to_numpy() + PSEUDO_COUNT))
    changes = (logs - logs.ffill(axis=1).shift(axis=1)).fillna(0).to_numpy()[:, 1:]
    everywhere = ((weights @ changes) ** 2).sum() + 1e-6
    smooth, changes = (root * (part - weights @ part) for part in (_smooth_factor(rates), changes))

    # A pattern keeps only its smooth part, unless the rest stands out from noise by itself.
    span = _eigen(smooth, most - 1)[0]
    caught = span @ (span.T @ changes)
    rough = _standing_out(changes - caught)
    broad = _standing_out(changes - changes @ rough @ rough.T)
    strong, variances = _eigen(np.hstack([changes @ rough, caught @ broad]), most - 1)

    rest, values = _eigen(smooth - strong @ (strong.T @ smooth), most - 1 - len(variances))
    common = np.append(everywhere, variances)
    held = np.append(common, ((rest.T @ changes) ** 2).sum(axis=1))
    patterns = np.hstack([root, strong, rest]) / root
    return SpatialBasis(patterns, common / common.sum(), values / values[:1], held / held.sum())


def _smooth_factor(rates: xr.DataArray) -> np.ndarray:
    """G such that G G' is the correlation between sites."""
    if "lon" in rates.coords:
        points = on_sphere(rates.lon.to_numpy(), rates.lat.to_numpy())
        placed = np.isfinite(points).all(axis=1)
        if len(knots := _spread_out(np.unique(points[placed], axis=0))) > 1:
            apart = cdist(knots, knots)
            reach = np.median(apart[apart > 0])
            values, vectors = np.linalg.eigh(np.exp(-apart / reach))
            factor = np.exp(-cdist(points, knots) / reach) @ (vectors / np.sqrt(values.clip(1e-9)))
            return np.where(placed[:, None], factor, factor[placed].mean(axis=0))
    if "region" in rates.coords:
        regions = rates.region.to_numpy()
        return (regions[:, None] == np.unique(regions)).astype(float)
    return np.ones((rates.sizes["site"], 1))


def _spread_out(points: np.ndarray) -> np.ndarray:
    """Knots, each the point farthest from those before it."""
    if len(points) <= MAX_KNOTS:
        return points
    chosen, nearest = [0], np.full(len(points), np.inf)
    while len(chosen) < MAX_KNOTS:
        nearest = np.minimum(nearest, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(nearest.argmax()))
    return points[chosen]


def _eigen(factor: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvectors and eigenvalues of factor @ factor.T."""
    vectors, values, _ = np.linalg.svd(factor, full_matrices=False)
    n = min(most, int((values > 1e-4 * values.max(initial=0) + 1e-9).sum()))
    vectors = vectors[:, :n]
    return vectors * np.sign(vectors[abs(vectors).argmax(axis=0), range(n)]), values[:n] ** 2


def _standing_out(changes: np.ndarray) -> np.ndarray:
    """The (time, pattern) series of the leading patterns that beat shuffles of what they leave.

    A shuffle turns each site's series round by its own amount. That keeps its noise, and breaks
    only what sites share.
    """
    (n_sites, n_times), rng = changes.shape, np.random.default_rng(0)
    _, values, series = np.linalg.svd(changes, full_matrices=False)
    turns = np.arange(n_times) + rng.integers(n_times, size=(N_SHUFFLES, n_sites, 1))
    for n in range(min(MAX_STRONG, min(n_sites, n_times) // 5), 0, -1):
        rest = changes - changes @ series[:n].T @ series[:n]
        # Taking patterns out takes some of the noise with them.
        rest *= np.sqrt(n_sites * n_times / ((n_sites - n) * (n_times - n)))
        shuffles = (np.take_along_axis(rest, turn % n_times, axis=1) for turn in turns)
        if all(values[n - 1] > MARGIN * np.linalg.norm(one, 2) + 1e-9 for one in shuffles):
            return series[:n].T
    return series[:0].T
