"""Sparse neighbour graphs: from a distance band, a lattice or a list of pairs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from envbayes.data.core.errors import InputError
from envbayes.data.space.circular import unwrapped

EARTH_RADIUS = 6371.0088  # km
MAX_PAIRS = 20_000_000
BYTES_A_PAIR = 100
SLACK = 1 + 1e-9  # sites at just the band's distance are in it, whatever the rounding


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Which of `n_sites` sites, numbered from 0, are neighbours. A site may have none.

    `pairs` has each pair once. Build it with `within`, `on_lattice`, `lattice` or `from_pairs`.
    """

    n_sites: int
    pairs: np.ndarray

    @classmethod
    def from_pairs(cls, pairs: Any, n_sites: int) -> Neighbours:
        """From (pair, 2) site numbers. A pair may be listed twice, in either order."""
        ends = np.asarray(pairs) if np.size(pairs) else np.empty((0, 2), int)
        if ends.ndim != 2 or ends.shape[1] != 2 or ends.dtype.kind not in "iu":
            raise InputError("neighbours: give two whole site numbers for each pair.")
        if ((ends < 0) | (ends >= n_sites)).any():
            raise InputError(f"neighbours: number the sites from 0 to {n_sites - 1}.")
        if len(own := ends[ends[:, 0] == ends[:, 1], 0]):
            raise InputError(f"neighbours: site {own[0]} is its own neighbour. Remove that pair.")
        codes = np.unique(ends.min(axis=1).astype(np.int64) * n_sites + ends.max(axis=1))
        return cls(int(n_sites), np.column_stack(np.divmod(codes, n_sites)).astype(np.int32))

    @classmethod
    def within(cls, x: Any, y: Any, distance: float, geographic: bool = False) -> Neighbours:
        """Sites at most `distance` apart: in km if x and y are longitudes and latitudes."""
        tree = KDTree(as_points(x, y, geographic))
        distance = chord(distance, geographic)
        if (count := (tree.count_neighbors(tree, distance) - tree.n) // 2) > MAX_PAIRS:
            raise InputError(
                f"that distance makes {count:,} pairs of neighbours, which would need "
                f"{count * BYTES_A_PAIR / 1e9:,.0f} GB. Shorten it."
            )
        return cls.from_pairs(tree.query_pairs(distance * SLACK, output_type="ndarray"), tree.n)

    @classmethod
    def on_lattice(cls, rows: Any, columns: Any, diagonal: bool = False) -> Neighbours:
        """Cells that share a side, or with `diagonal` a corner. The lattice may have gaps."""
        return cls.within(rows, columns, 1.5 if diagonal else 1)

    @classmethod
    def lattice(cls, n_rows: int, n_columns: int, diagonal: bool = False) -> Neighbours:
        """A full lattice, numbered row by row."""
        return cls.on_lattice(*np.divmod(np.arange(n_rows * n_columns), n_columns), diagonal)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The symmetric adjacency matrix."""
        ends = np.vstack([self.pairs, self.pairs[:, ::-1]]).T
        return sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (self.n_sites,) * 2)

    @property
    def degrees(self) -> np.ndarray:
        return np.diff(self.matrix.indptr)

    @property
    def n_islands(self) -> int:
        """The number of parts that no pair joins. A lone site is one."""
        return int(connected_components(self.matrix, directed=False)[0])


def nearest_distances(x: Any, y: Any, geographic: bool = False) -> np.ndarray:
    """From each site to its nearest other, in the units that `Neighbours.within` takes."""
    points = as_points(x, y, geographic)
    chords = KDTree(points).query(points, 2)[0][:, 1]
    return 2 * EARTH_RADIUS * np.arcsin(chords / (2 * EARTH_RADIUS)) if geographic else chords


def lattice_steps(values: np.ndarray) -> np.ndarray | None:
    """Each coordinate's row or column, if they are evenly spaced apart from gaps."""
    distinct, which = np.unique(values, return_inverse=True)
    # A projection leaves one column's coordinates unequal in their last digits.
    first = np.diff(distinct, prepend=-np.inf) > 1e-9 * np.ptp(distinct)
    which, gaps = (first.cumsum() - 1)[which], np.diff(distinct[first])
    if not len(gaps):
        return which
    steps = gaps / np.median(gaps[gaps < 1.5 * gaps.min()])
    if (np.abs(steps - steps.round()) > 0.1).any():
        return None
    return np.append(0, steps.round().astype(np.int64).cumsum())[which]


def on_sphere(lon: Any, lat: Any) -> np.ndarray:
    """Unit vectors, from degrees."""
    lon, lat = np.deg2rad(lon), np.deg2rad(lat)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def as_points(x: Any, y: Any, geographic: bool) -> np.ndarray:
    return EARTH_RADIUS * on_sphere(x, y) if geographic else np.column_stack([x, y]).astype(float)


def chord(distance: float, geographic: bool) -> float:
    """A distance along the ground, as one between `as_points`."""
    if not geographic:
        return distance
    return 2 * EARTH_RADIUS * np.sin(min(distance / EARTH_RADIUS, np.pi) / 2)


def flattened(x: np.ndarray, y: np.ndarray, geographic: bool) -> tuple[Any, Any, float]:
    """Positions to draw, whole across the date line, and how much to stretch y."""
    if not geographic:
        return x, y, 1.0
    angles = np.deg2rad(x)
    x = np.rad2deg(unwrapped(angles, np.angle(np.exp(1j * angles).sum())))
    return x, y, 1 / np.cos(np.deg2rad(y.mean()))
