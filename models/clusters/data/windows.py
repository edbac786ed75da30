"""Circular windows: each area in turn, with ever more of its nearest neighbours."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from envbayes.data.core.errors import InputError
from envbayes.data.core.limits import check_size
from envbayes.data.space.neighbours import SLACK, as_points, chord
from envbayes.models.clusters.data.window_kernels import first_taken, window_sums

MAX_WINDOWS = 40_000_000
BYTES_PER_WINDOW = 110
CHUNK_SIZE = 1_000_000  # numbers that are worked on at once


class Limits(NamedTuple):
    """A window's largest share of the map, number of areas and radius."""

    share: float
    areas: int | None
    radius: float | None


@dataclass(frozen=True, eq=False)
class Windows:
    """Every circle about every centre. Each area is a centre.

    Attributes
    ----------
    starts
        (centre + 1,). Centre c has the windows from `starts[c]` up to `starts[c + 1]`.
    order
        (window,): each centre's areas, nearest first. Window w holds its centre's areas up to and
        including `order[w]`.
    kept
        (window,). False if an earlier window has the same areas at risk, or if this one would
        part areas that share a position.
    """

    starts: np.ndarray
    order: np.ndarray
    kept: np.ndarray

    @classmethod
    def around(
        cls,
        positions: list[np.ndarray],
        geographic: bool,
        weights: np.ndarray,
        at_risk: np.ndarray,
        limits: Limits,
    ) -> Windows:
        """The circles within the limits. A window's share of the map is that of the `weights`."""
        points = as_points(positions[0], positions[1], geographic)
        radius = np.inf if limits.radius is None else chord(limits.radius, geographic) * SLACK
        neighbours, complete = [], []
        n_windows = 0
        for nearest, is_complete in _nearest(points, weights / weights.sum(), limits, radius):
            neighbours.append(nearest.astype(np.int32))
            complete.append(is_complete)
            n_windows += len(nearest)
            _check_count(n_windows, len(neighbours), len(points))
        starts = np.cumsum([0, *map(len, neighbours)])
        order = np.concatenate(neighbours)
        # A set's hash is the sum of its areas' random 64-bit marks. The probability that any two
        # sets on a map collide is about one in a hundred thousand, at worst.
        marks = np.random.default_rng(0).integers(2**64, size=len(points), dtype=np.uint64)
        running = np.append(np.uint64(0), (marks * at_risk)[order].cumsum())
        hashes = running[1:] - running[starts[:-1]].repeat(np.diff(starts))
        hashes *= np.concatenate(complete)
        kept = ~pd.Series(hashes).duplicated().to_numpy() & (hashes != 0)
        if not kept.any():
            raise InputError(
                "no window fits within the limits. Raise `max_share`, `max_areas` or `max_radius`."
            )
        return cls(starts, order, kept)

    @property
    def n_centres(self) -> int:
        """The number of centres."""
        return len(self.starts) - 1

    @cached_property
    def sizes(self) -> np.ndarray:
        """Each window's number of areas."""
        firsts = self.starts[:-1].repeat(np.diff(self.starts))
        return (np.arange(1, len(self.order) + 1) - firsts).astype(np.int32)

    def centre(self, window: ArrayLike) -> np.ndarray:
        """The centre of a window, or of each of several."""
        return np.searchsorted(self.starts, np.asarray(window), side="right") - 1

    def members(self, window: int) -> np.ndarray:
        """A window's areas, with the centre first."""
        return self.order[self.starts[self.centre(window)] : window + 1]

    def clear_of(
        self, taken: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A kernel's `starts`, `stops`, `order` and `kept`, for windows with no `taken` area."""
        stops = self.starts[1:] if taken is None else first_taken(self.starts, self.order, taken)
        return self.starts[:-1], stops, self.order, self.kept

    def blocks(self) -> Iterator[tuple[slice, Windows]]:
        """The same windows, some centres at a time, each block with its place among them all."""
        firsts = self.centre(np.arange(0, len(self.order), CHUNK_SIZE // 4))
        for first, end in pairwise(np.unique([*firsts, self.n_centres])):
            span = slice(self.starts[first], self.starts[end])
            starts = self.starts[first : end + 1] - span.start
            yield span, Windows(starts, self.order[span], self.kept[span])

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sum in every window of a value for each area."""
        return window_sums(self.starts, self.order, values)


def _check_count(n_windows: int, n_centres: int, n_areas: int) -> None:
    """Refuse too many windows from the first centres, well before the memory is spent."""
    projected = n_windows * n_areas / max(n_centres, min(n_areas, 200))
    if n_windows > MAX_WINDOWS or projected > 2 * MAX_WINDOWS:
        raise InputError(
            f"the map has about {projected:,.0f} windows, which would need "
            f"{projected * BYTES_PER_WINDOW / 1e9:,.0f} GB. Set `max_areas` to at most "
            f"{MAX_WINDOWS // n_areas:,}, or lower `max_share` or `max_radius`."
        )


def _nearest(
    points: np.ndarray, shares: np.ndarray, limits: Limits, radius: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each centre's areas, and whether each is the last at its position.

    Equal distances go by position and then by number, so the order of a file's rows never counts.
    """
    tree = KDTree(points)
    n_areas = len(points)
    place = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    max_areas = limits.areas or n_areas
    # A guess at how many neighbours to look up, which is doubled wherever it falls short.
    depth = 64 if limits.radius is not None else int(1.3 * limits.share * n_areas) + 8
    depth = min(depth, max_areas + 8)
    first = 0
    while first < n_areas:
        depth = min(depth, n_areas)
        centres = np.arange(first, min(first + max(CHUNK_SIZE // depth, 1), n_areas))
        distance, nearest = tree.query(points[centres], range(1, depth + 1))
        for row in np.flatnonzero((np.diff(distance) == 0).any(axis=1)):
            areas = nearest[row]
            keys = [areas, areas != centres[row], place[areas], distance[row]]
            nearest[row] = areas[np.lexsort(keys)]
        within = (shares[nearest].cumsum(axis=1) <= limits.share * SLACK) & (distance <= radius)
        counts = within.sum(axis=1).clip(max=max_areas)
        # Areas beyond the depth may tie with the last that was looked at.
        next_distance = distance[range(len(centres)), counts.clip(max=depth - 1)]
        if depth < n_areas and (next_distance == distance[:, -1]).any():
            depth *= 2
            continue
        is_last = np.diff(place[nearest], append=-1) != 0
        for areas, last, count in zip(nearest, is_last, counts, strict=True):
            yield areas[:count], last[:count]
        first = centres[-1] + 1


def time_intervals(
    elapsed: np.ndarray, at_risk: np.ndarray, scan: str, max_duration: int
) -> np.ndarray:
    """The (first, last + 1) of each run of periods to scan. Each tends to hold the one before.

    `elapsed` has the periods' real times, by which a run's duration goes. A run that could shed a
    first or last period in which nobody is `at_risk` is left out, as it repeats a shorter one.
    """
    end = len(elapsed)
    if scan == "spatial" or end == 1:
        return np.array([[0, end]])
    edges = np.flatnonzero(at_risk)
    if scan == "prospective":
        firsts = edges[elapsed[-1] - elapsed[edges] < max_duration][::-1]
        lasts = np.full(len(firsts), end - 1)
    else:
        reach = np.searchsorted(elapsed[edges], elapsed[edges] + max_duration)
        counts = reach - np.arange(len(edges))
        fix = "Set `max_duration`, `unit` or `period`, or make the scan prospective."
        check_size("options: {} runs of periods", counts.sum(), MAX_WINDOWS, 16, fix)
        firsts = edges.repeat(counts)
        lasts = edges[np.arange(counts.sum()) - (counts.cumsum() - reach).repeat(counts)]
    if not len(firsts):
        return np.array([[end - 1, end]])
    return np.column_stack([firsts, lasts + 1])


class Cylinder(NamedTuple):
    """A window in space and time: some areas, the centre first, from `first` to before `end`."""

    members: np.ndarray
    first: int
    end: int

    @property
    def key(self) -> tuple[frozenset[int], int, int]:
        """What is the same for two cylinders only if they hold the same cells."""
        return frozenset(self.members.tolist()), int(self.first), int(self.end)

    @property
    def cells(self) -> tuple[np.ndarray, slice]:
        """Its index into an (area, time) array."""
        return self.members, slice(self.first, self.end)

    @property
    def intervals(self) -> np.ndarray:
        """Its periods, as the only row of an array like that of `time_intervals`."""
        return np.array([[self.first, self.end]])


def fill_cylinders(
    cylinders: Sequence[Cylinder], values: ArrayLike, shape: tuple[int, ...]
) -> np.ndarray:
    """An (area, time) array with each cylinder's value in its cells, and zero elsewhere."""
    filled = np.zeros(shape)
    for cylinder, value in zip(cylinders, np.asarray(values), strict=True):
        filled[cylinder.cells] = value
    return filled


def cylinder_numbers(cylinders: Sequence[Cylinder], shape: tuple[int, ...]) -> np.ndarray:
    """The number of each cell's cylinder, counted from 1. It is 0 outside them all."""
    return fill_cylinders(cylinders, np.arange(1, len(cylinders) + 1), shape).astype(int)
