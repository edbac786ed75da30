"""What the likelihood needs of the differences: sums over bands of vertical wavenumber.

A cosine transform over altitude leaves a stationary series' coefficients nearly independent. A
"stretch" is one profile's zone, and a "chain" is one of its bands, followed across the lengths.
A "cell" is one zone of one station.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.fft import dct

from envbayes.data.core.errors import InputError
from envbayes.models.colocation.data.pairs import Pairs
from envbayes.models.colocation.data.signal import Signal, measure_signal

EDGES = np.array([0, 1, 3, 9, 27])  # the first band is the stretch's mean
ROUNDING = 1e-9  # of a value; a smaller difference from it is zero
MAX_LINK = 1 - 1e-9  # keeps a variance positive where two lengths are all but the same


@dataclass(frozen=True)
class Bands:
    """The sufficient statistics of the differences, in multiples of `unit`.

    Arrays by stretch are (n_stretches,), those by chain are (n_chains,), and those by chain and
    length are (n_chains, n_lengths).
    """

    unit: float
    n_unused: int  # rows at levels that some of their stretch's lengths lack
    signal: Signal
    # Stretches run by zone and then overpass, and cells by station and then zone.
    cell: np.ndarray  # by stretch
    is_exact: np.ndarray  # by stretch and length: left out, as every difference is zero
    overpass: np.ndarray  # by chain
    stretch: np.ndarray  # by chain
    spectrum: np.ndarray  # by chain, its column in `spectra`
    spectra: np.ndarray  # rows: zone, metres between levels, and a band's two edges over pi
    # The rest are by chain and length.
    count: np.ndarray  # of coefficients; 0 where the length is absent, or repeats the one before
    linked: np.ndarray  # 1 if the length before is there to condition on
    squares: np.ndarray  # the sum of the coefficients' squares
    products: np.ndarray  # and of their products with those of the length before
    mean: np.ndarray  # in the first band, its one coefficient
    root_size: np.ndarray  # in the first band, what a bias of 1 adds to that
    satellite: np.ndarray  # the stated variances
    ground: np.ndarray
    satellite_shared: np.ndarray  # their covariances with the length before, if nested
    ground_shared: np.ndarray
    size: np.ndarray  # (n_chains, 1): the coefficients that a chain has at one length
    coefficients: np.ndarray  # (n_coefficients, n_lengths): those, chain by chain

    @property
    def chain(self) -> np.ndarray:
        """(n_coefficients,): the chain of each row of `coefficients`."""
        return np.repeat(np.arange(len(self.size)), self.size.ravel())

    @property
    def is_counted(self) -> np.ndarray:
        """Which of `coefficients` are data: those of a length that is there, and is no repeat."""
        return self.count[self.chain] > 0


def sum_bands(pairs: Pairs, unit: float | None = None, keep_exact: bool = False) -> Bands:
    """Reduce matched values to sums over bands.

    Parameters
    ----------
    pairs
        The matched values.
    unit
        What to divide the values by. By default, the median size of the nonzero differences.
    keep_exact
        Whether to count a length at which all of a stretch's differences are zero, as in air that
        both instruments report as clear. Its likelihood grows without bound as variances shrink.

    Returns
    -------
    Bands
        The sums. Each stretch keeps its largest complete block of lengths and levels.

    Raises
    ------
    InputError
        If every difference is zero.
    """
    rows, n_zones = pairs.rows, pairs.shape[1]
    magnitudes = rows.difference.abs()
    if not keep_exact:
        magnitudes = magnitudes.mask(magnitudes <= ROUNDING * rows.ground.abs(), 0)
    if not magnitudes.any():
        raise InputError("pairs: the two instruments' values are the same. Check the columns.")
    unit = unit or float(magnitudes[magnitudes > 0].median())
    columns = ["difference", "satellite_uncertainty", "ground_uncertainty", "ground"]
    values = rows[columns].to_numpy() / unit
    altitude, length = rows.altitude.to_numpy(), rows.length_index.to_numpy()
    is_exact = np.zeros((n_zones, len(pairs.overpasses), pairs.shape[2]), bool)
    keys, sums, spectra, n_used = [], [], [], 0
    for (overpass, zone), at in sorted(
        rows.groupby(["overpass_index", "zone_index"]).indices.items()
    ):
        levels, level = np.unique(altitude[at], return_inverse=True)
        grid = np.full((len(columns), pairs.shape[2], len(levels)), np.nan)
        grid[:, length[at], level] = values[at].T
        lengths, kept = _largest_block(~np.isnan(grid[0]))
        grid[:, ~lengths] = np.nan
        n_levels = kept.sum()
        n_used += n_levels * lengths.sum()
        if not keep_exact:
            is_zero = abs(grid[0][:, kept]) <= ROUNDING * abs(grid[-1][:, kept])
            is_exact[zone, overpass] = is_zero.all(axis=1)
            grid[:, is_exact[zone, overpass]] = np.nan
        # Rounded, so that stretches on much the same levels share their spectra.
        spacing = float(f"{np.median(np.diff(levels[kept])):.3g}") if n_levels > 1 else 1.0
        edges = np.append(EDGES[n_levels > EDGES], n_levels)
        spectra += [
            (zone, spacing, low / n_levels, high / n_levels) for low, high in pairwise(edges)
        ]
        keys += [(overpass, zone * len(pairs.overpasses) + overpass)] * (len(edges) - 1)
        sums.append(_sums(grid[..., kept], edges))
    distinct, spectrum = np.unique(spectra, axis=0, return_inverse=True)
    overpass, stretch = np.transpose(keys)
    cell = (pairs.overpass_station * n_zones + np.arange(n_zones)[:, None]).ravel()
    joined = {name: np.vstack([stretch_sums[name] for stretch_sums in sums]) for name in sums[0]}
    unused = int(len(rows) - n_used)
    signal, exact_rows = measure_signal(pairs), is_exact.reshape(len(cell), -1)
    by_chain = overpass, stretch, spectrum
    return Bands(unit, unused, signal, cell, exact_rows, *by_chain, distinct.T, **joined)


def earlier(n_lengths: int) -> np.ndarray:
    """The index of the length before each. The first, which is never linked, points to itself."""
    return np.arange(-1, n_lengths - 1).clip(0)


def previous(values: np.ndarray) -> np.ndarray:
    """The values at the length before, for an array of (n_chains, n_lengths)."""
    return values[:, earlier(values.shape[1])]


def _largest_block(valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the lengths to keep, and of the levels that all of them have.

    `valid` is (n_lengths, n_levels). A sparse length is dropped, to spare the others' levels.
    """
    order = np.argsort(-valid.sum(axis=1), kind="stable")
    common = np.logical_and.accumulate(valid[order])
    last = (common.sum(axis=1) * np.arange(1, len(order) + 1)).argmax()
    return np.isin(range(len(order)), order[: last + 1]), common[last]


def _sums(grid: np.ndarray, edges: np.ndarray) -> dict[str, np.ndarray]:
    """One stretch's part of the fields of `Bands`, most of them (n_bands, n_lengths).

    coefficients = basis @ difference, where the basis is the orthonormal cosine transform
    satellite    = the band's mean of basis^2 @ uncertainty^2, and likewise for the ground

    `grid` is (4, n_lengths, n_levels): the difference, the satellite's and the ground's
    uncertainties, and the ground's value. `edges` is (n_bands + 1,), in wavenumbers.
    """
    present = ~np.isnan(grid[0, :, 0])
    difference, satellite, ground, ground_value = np.nan_to_num(grid)
    before = earlier(len(present))
    linked = present & present[before] & (before < range(len(present)))
    repeats = linked & (difference == difference[before]).all(axis=1)
    basis = dct(np.eye(edges[-1]), norm="ortho", axis=0)
    coefficients, count = basis @ difference.T, np.diff(edges)[:, None]
    weights = np.add.reduceat(basis**2, edges[:-1]) / count
    first_band = (edges[:-1] == 0)[:, None]
    shared_ground = np.minimum(ground, ground[before]) * (ground_value == ground_value[before])
    return {
        "count": count * (present & ~repeats) * 1.0,
        "linked": np.ones(count.shape) * linked,
        "squares": np.add.reduceat(coefficients**2, edges[:-1]),
        "products": np.add.reduceat(coefficients * coefficients[:, before], edges[:-1]),
        "mean": first_band * coefficients[0],
        "root_size": first_band * present * np.sqrt(edges[-1]),
        "satellite": weights @ satellite.T**2,
        "ground": weights @ ground.T**2,
        "satellite_shared": weights @ np.minimum(satellite, satellite[before]).T ** 2,
        "ground_shared": weights @ shared_ground.T**2,
        "size": count,
        "coefficients": coefficients,
    }
