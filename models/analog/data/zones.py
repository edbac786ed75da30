"""Zones of sites that rise and fall together, and the spatial patterns over those zones."""

import numpy as np
import xarray as xr
from scipy.cluster.vq import vq
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from envbayes.data.bases.spatial import farthest_points, site_points, spatial_basis

MAX_ZONES, MIN_ZONE_SITES = 16, 4
# A long survey has fewer zones, since each has a coefficient in every period.
MAX_COEFFICIENTS, MIN_ZONE_LIMIT = 2000, 4
CLUSTERING_ROUNDS = 30


def count_zones(n_sites: int, n_periods: int) -> int:
    """The default for `n_basis`."""
    by_length = max(MAX_COEFFICIENTS // n_periods, MIN_ZONE_LIMIT)
    return max(min(MAX_ZONES, n_sites // MIN_ZONE_SITES, by_length), 1)


def learn_zones(rates: xr.DataArray, max_zones: int) -> xr.Dataset:
    """Group the sites of `rates` (site, time), and find the patterns over the groups.

    The patterns are orthogonal, each with a mean square of 1. The first is constant. The others are
    eigenvectors of an exponential correlation between the zones' centres, from broad to fine, with
    eigenvalues `spectrum`. `basis` has the same patterns at the sites.
    """
    points = _placed(rates, max_zones)
    zone = _cluster(points, max_zones)
    n_zones = zone.max() + 1
    centres = np.array([points[zone == n].mean(axis=0) for n in range(n_zones)])
    patterns, spectrum = np.ones((n_zones, n_zones)), np.ones(n_zones)
    if n_zones > 1:
        distances = cdist(centres, centres)
        correlation = np.exp(-distances / np.median(distances[distances > 0]))
        contrasts = null_space(np.ones((1, n_zones)))
        values, vectors = np.linalg.eigh(contrasts.T @ correlation @ contrasts)
        smooth = (contrasts @ vectors).T[::-1] * np.sqrt(n_zones)
        patterns[1:] = smooth * np.where(smooth[:, :1] < 0, -1, 1)
        spectrum[1:] = (values[::-1] / values[-1]).clip(1e-6)
    return xr.Dataset(
        {
            "site_zone": ("site", zone),
            "patterns": (("component", "zone"), patterns),
            "spectrum": ("component", spectrum),
            "basis": (("site", "component"), patterns.T[zone]),
        }
    )


def _placed(rates: xr.DataArray, max_zones: int) -> np.ndarray:
    """Points (site, axis): by position, or region, or else by any patterns in the counts."""
    points = site_points(rates)
    if points is not None and (known := np.isfinite(points).all(axis=1)).any():
        return np.where(known[:, None], points, points[known].mean(axis=0))
    if "region" in rates.coords:
        regions = rates.region.to_numpy()
        return (regions[:, None] == np.unique(regions)).astype(float)
    n_sites = rates.sizes["site"]
    if max_zones == 1:
        return np.zeros((n_sites, 1))
    basis = spatial_basis(rates.reset_coords(drop=True), np.full(n_sites, 1 / n_sites), max_zones)
    return basis.patterns[:, : len(basis.common)] * np.sqrt(basis.common)


def _cluster(points: np.ndarray, max_zones: int) -> np.ndarray:
    """Each point's zone, by k-means from the points that lie farthest apart."""
    points = points.round(9)
    centres = farthest_points(np.unique(points, axis=0), max_zones)
    for _ in range(CLUSTERING_ROUNDS):
        zone = np.unique(vq(points, centres)[0], return_inverse=True)[1]
        centres = np.array([points[zone == n].mean(axis=0) for n in range(zone.max() + 1)])
    return zone.astype(np.int64)
