"""What the likelihood needs of the differences: sums over bands of vertical wavenumber.

A cosine transform over altitude leaves a stationary series' coefficients nearly independent. A
"stretch" is one profile's zone, and a "chain" is one of its bands, followed across the lengths.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.fft import dct

from envbayes.data.core.errors import InputError
from envbayes.models.colocation.pairs import Pairs

EDGES = np.array([0, 1, 3, 9, 27])  # the first band is the stretch's mean


@dataclass(frozen=True)
class Bands:
    """Values are in multiples of `unit`."""

    unit: float
    n_unused: int  # rows at levels that some of their stretch's lengths lack
    # Stretches run by zone and then overpass, and cells by station and then zone.
    cell: np.ndarray  # by stretch
    overpass: np.ndarray  # by chain
    stretch: np.ndarray  # by chain
    spectrum: np.ndarray  # by chain, its column in the next
    spectra: np.ndarray  # rows: zone, metres between levels, and a band's two edges over pi
    # The rest are by chain and length.
    count: np.ndarray  # of coefficients; 0 where the length is absent, or repeats the one before
    linked: np.ndarray  # 1 if the length before is there to condition on
    squares: np.ndarray
    products: np.ndarray  # with the length before
    mean: np.ndarray  # in the first band, its one coefficient
    root_size: np.ndarray  # in the first band, what a bias of 1 adds to that
    satellite: np.ndarray  # the stated variances
    ground: np.ndarray
    satellite_shared: np.ndarray  # their covariances with the length before, if nested
    ground_shared: np.ndarray


def summarize(pairs: Pairs, unit: float | None = None) -> Bands:
    """By default, the unit is the median size of a difference."""
    rows, n_zones = pairs.rows, pairs.shape[1]
    sizes = rows.difference.abs()
    if not sizes.any():
        raise InputError("pairs: the two instruments' values are the same. Check the columns.")
    unit = unit or float(sizes[sizes > 0].median())
    columns = ["difference", "satellite_uncertainty", "ground_uncertainty", "ground"]
    values, altitude, k = rows[columns].to_numpy() / unit, rows.altitude.to_numpy(), rows.k.values
    keys, sums, spectra, n_used = [], [], [], 0
    for (overpass, zone), at in sorted(rows.groupby(["p", "z"]).indices.items()):
        levels, level = np.unique(altitude[at], return_inverse=True)
        grid = np.full((len(columns), pairs.shape[2], len(levels)), np.nan)
        grid[:, k[at], level] = values[at].T
        lengths, kept = _largest_block(~np.isnan(grid[0]))
        grid[:, ~lengths] = np.nan
        size, n_used = kept.sum(), n_used + kept.sum() * lengths.sum()
        step = float(f"{np.median(np.diff(levels[kept])):.3g}") if size > 1 else 1.0
        edges = np.append(EDGES[size > EDGES], size)
        spectra += [(zone, step, low / size, high / size) for low, high in pairwise(edges)]
        keys += [(overpass, zone * len(pairs.overpasses) + overpass)] * (len(edges) - 1)
        sums.append(_sums(grid[..., kept], edges))
    distinct, spectrum = np.unique(spectra, axis=0, return_inverse=True)
    overpass, stretch = np.transpose(keys)
    cell = (pairs.station_of * n_zones + np.arange(n_zones)[:, None]).ravel()
    joined = {name: np.vstack([one[name] for one in sums]) for name in sums[0]}
    unused = int(len(rows) - n_used)
    return Bands(unit, unused, cell, overpass, stretch, spectrum, distinct.T, **joined)


def earlier(n_lengths: int) -> np.ndarray:
    """The index of the length before. The first length, which is never linked, has its own."""
    return np.arange(-1, n_lengths - 1).clip(0)


def previous(values: np.ndarray) -> np.ndarray:
    return values[:, earlier(values.shape[1])]


def _largest_block(valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lengths, and the levels that all of them have. A sparse length would cost the others."""
    order = np.argsort(-valid.sum(axis=1), kind="stable")
    common = np.logical_and.accumulate(valid[order])
    last = (common.sum(axis=1) * np.arange(1, len(order) + 1)).argmax()
    return np.isin(range(len(order)), order[: last + 1]), common[last]


def _sums(grid: np.ndarray, edges: np.ndarray) -> dict[str, np.ndarray]:
    """Each is (band, length), from values by length and level."""
    present = ~np.isnan(grid[0, :, 0])
    difference, satellite, ground, reference = np.nan_to_num(grid)
    before = earlier(len(present))
    linked = present & present[before] & (before < range(len(present)))
    repeats = linked & (difference == difference[before]).all(axis=1)
    basis = dct(np.eye(edges[-1]), norm="ortho", axis=0)
    coefficients, count = basis @ difference.T, np.diff(edges)[:, None]
    weights = np.add.reduceat(basis**2, edges[:-1]) / count
    first = (edges[:-1] == 0)[:, None]
    return {
        "count": count * (present & ~repeats) * 1.0,
        "linked": np.ones(count.shape) * linked,
        "squares": np.add.reduceat(coefficients**2, edges[:-1]),
        "products": np.add.reduceat(coefficients * coefficients[:, before], edges[:-1]),
        "mean": first * coefficients[0],
        "root_size": first * present * np.sqrt(edges[-1]),
        "satellite": weights @ satellite.T**2,
        "ground": weights @ ground.T**2,
        "satellite_shared": weights @ np.minimum(satellite, satellite[before]).T ** 2,
        "ground_shared": weights
        @ (np.minimum(ground, ground[before]) * (reference == reference[before])).T ** 2,
    }
