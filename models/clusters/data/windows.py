"""Circular windows: each area in turn, with ever more of its nearest neighbours."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from envbayes.data.core.errors import InputError
from envbayes.data.space.neighbours import SLACK, as_points, chord
from envbayes.models.clusters.sampler import scan_kernels

MAX_WINDOWS, BYTES_A_WINDOW = 40_000_000, 110
CHUNK = 1_000_000  # numbers


@dataclass(frozen=True, eq=False)
class Windows:
    """`order[starts[c] : starts[c + 1]]` is centre c's areas, nearest first.

    Window w is its centre's areas up to `order[w]`. It is `kept` unless an earlier one has the
    same areas at risk, or it would part areas that share a position.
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
        points = as_points(positions[0], positions[1], geographic)
        place = np.unique(points, axis=0, return_inverse=True)[1].ravel()
        radius = np.inf if limits.radius is None else chord(limits.radius, geographic) * SLACK
        rows, whole, total = [], [], 0
        for near, apart in _nearest(points, place, weights / weights.sum(), limits, radius):
            rows.append(near.astype(np.int32))
            whole.append(apart)
            limits.check(total := total + len(near), len(rows), len(points))
        starts, order = np.cumsum([0, *map(len, rows)]), np.concatenate(rows)
        # Sums of random 64-bit marks tell sets apart, but for a chance in a hundred thousand.
        marks = (
            np.random.default_rng(0).integers(2**64, size=len(points), dtype=np.uint64) * at_risk
        )
        sums = np.append(np.uint64(0), marks[order].cumsum())
        sums = (sums[1:] - sums[starts[:-1]].repeat(np.diff(starts))) * np.concatenate(whole)
        kept = ~pd.Series(sums).duplicated().to_numpy() & (sums != 0)
        if not kept.any():
            raise InputError(
                "no window fits within the limits. Raise `max_share`, `max_areas` or `max_radius`."
            )
        return cls(starts, order, kept)

    @cached_property
    def sizes(self) -> np.ndarray:
        return (
            np.arange(1, len(self.order) + 1) - self.starts[:-1].repeat(np.diff(self.starts))
        ).astype(np.int32)

    def centre(self, window: Any) -> Any:
        return np.searchsorted(self.starts, window, side="right") - 1

    def members(self, window: int) -> np.ndarray:
        return self.order[self.starts[self.centre(window)] : window + 1]

    def clear_of(self, taken: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """The kernels' first arguments, for the windows that hold no `taken` area."""
        ends = (
            self.starts[1:] if taken is None else scan_kernels.ends(self.starts, self.order, taken)
        )
        return self.starts[:-1], ends, self.order, self.kept

    def blocks(self) -> Iterator[Windows]:
        """The same windows, some centres at a time."""
        cuts = np.unique(
            [*self.centre(np.arange(0, len(self.order), CHUNK // 4)), len(self.starts) - 1]
        )
        for first, last in pairwise(cuts):
            at = slice(self.starts[first], self.starts[last])
            yield Windows(self.starts[first : last + 1] - at.start, self.order[at], self.kept[at])

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Of an array over areas, in every window."""
        return scan_kernels.sums(self.starts, self.order, values)


class Limits(NamedTuple):
    share: float
    areas: int | None
    radius: float | None

    def check(self, count: int, n_centres: int, n_areas: int) -> None:
        """From the first centres, well before the memory is spent."""
        likely = count * n_areas / max(n_centres, min(n_areas, 200))
        if count > MAX_WINDOWS or likely > 2 * MAX_WINDOWS:
            raise InputError(
                f"the map has about {likely:,.0f} windows, which would need "
                f"{likely * BYTES_A_WINDOW / 1e9:,.0f} GB. Set `max_areas` to at most "
                f"{MAX_WINDOWS // n_areas:,}, or lower `max_share` or `max_radius`."
            )


def _nearest(
    points: np.ndarray, place: np.ndarray, shares: np.ndarray, limits: Limits, radius: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each centre's areas, and whether each lies apart from the next.

    Equal distances go by position and then by number, so the order of a file's rows never counts.
    """
    tree, size, first = KDTree(points), len(points), 0
    most = limits.areas or size
    depth = min(most + 8, 64 if limits.radius is not None else int(1.3 * limits.share * size) + 8)
    while first < size:
        depth = min(depth, size)
        centres = np.arange(first, min(first + max(CHUNK // depth, 1), size))
        distance, near = tree.query(points[centres], range(1, depth + 1))
        for row in np.flatnonzero((np.diff(distance) == 0).any(axis=1)):
            own = near[row]
            near[row] = own[np.lexsort([own, own != centres[row], place[own], distance[row]])]
        within = (shares[near].cumsum(axis=1) <= limits.share * SLACK) & (distance <= radius)
        counts = within.sum(axis=1).clip(max=most)
        # Areas beyond the depth may tie with the last that was looked at.
        if (
            depth < size
            and (distance[range(len(near)), counts.clip(max=depth - 1)] == distance[:, -1]).any()
        ):
            depth *= 2
            continue
        apart = np.diff(place[near], append=-1) != 0
        yield from ((near[row, :count], apart[row, :count]) for row, count in enumerate(counts))
        first = centres[-1] + 1


def intervals(n_times: int, first: int, last: int, scan: str, longest: int | None) -> np.ndarray:
    """The (first, last + 1) of each stretch of time to scan. Each tends to hold the one before."""
    if scan == "spatial" or n_times == 1:
        return np.array([[first, last + 1]])
    lengths = range(1, min(longest or n_times // 2, last + 1 - first) + 1)
    if scan == "prospective":
        return np.array([(last + 1 - length, last + 1) for length in lengths])
    return np.array(
        [(at, at + n) for at in range(first, last + 1) for n in lengths if at + n <= last + 1]
    )


class Cylinder(NamedTuple):
    """Some areas, the centre first, from one time to just before another."""

    members: np.ndarray
    first: int
    end: int

    @property
    def cells(self) -> tuple[np.ndarray, slice]:
        return self.members, slice(self.first, self.end)


def shift_of(cylinders: Sequence[Cylinder], risks: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Each cell's log risk."""
    shift = np.zeros(shape)
    for cylinder, risk in zip(cylinders, risks, strict=True):
        shift[cylinder.cells] = risk
    return shift
