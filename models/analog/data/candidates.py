"""The memory variant's search for analogs, in the forcing and in the counts' own course.

A time's candidates are earlier, and their number is capped, so the work is linear in the times.
Its squared distances are divided by their mean, so one prior on the bandwidth serves any data.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from envbayes.data.bases.embedding import squared_distances
from envbayes.data.bases.nmf import PSEUDO_COUNT
from envbayes.models.analog.data.forcing import Embedding
from envbayes.models.analog.data.inputs import MIN_MONTHS_APART
from envbayes.models.analog.data.memory import MemoryData
from envbayes.models.analog.data.panel import Panel, Period
from envbayes.models.analog.data.search import ForcingSearch, Neighbours, rank_candidates

MAX_FORCING_CANDIDATES, MAX_COURSE_CANDIDATES = 100, 500

type Ranked = tuple[np.ndarray, np.ndarray]  # periods and squared distances (..., rank)


class SeasonalSearch(ForcingSearch):
    """The search in the forcing, among the same time of year in other years."""

    data: MemoryData

    def __init__(self, data: MemoryData, prepared: xr.Dataset) -> None:
        cutoff = data.forcing.cutoff
        super().__init__(data, prepared)
        # Several targets share one origin, so the later ones see no more than the first.
        self.last_known = cutoff if len(data.split.targets) > 1 else np.inf

    @cached_property
    def neighbours(self) -> Neighbours:
        ranked = [self.nearest(tick, earlier_only=True) for tick in self.data.periods]
        indices, distances = (np.stack(part, axis=1) for part in zip(*ranked, strict=True))
        return Neighbours(self.offsets, indices, distances)

    def nearest(self, tick: int, earlier_only: bool = False) -> Ranked:
        """A time's nearest candidates (row, rank), as positions among the periods."""
        ticks, distances = self.candidates_of(tick, earlier_only)
        positions = np.searchsorted(self.data.periods, ticks)
        return ranked(positions, distances, int(self.data.grids["n_analogs"][-1]))

    def trajectories(self, ticks: Sequence[int], n_lags: int, embedding: Embedding) -> np.ndarray:
        return self.scores[embedding][self._rows(self.data.split.origins(ticks), n_lags)]

    def candidates_of(self, tick: int, earlier_only: bool = False) -> tuple[np.ndarray, np.ndarray]:
        split, times = self.data.split, self.data.times
        timeline = split.timeline
        ticks = times
        if timeline.is_seasonal:
            years = np.arange(-MAX_FORCING_CANDIDATES, MAX_FORCING_CANDIDATES + 1)
            steps = np.round(years / timeline.period_years).astype(np.int64)
            ticks = np.intersect1d(tick + timeline.step * steps[years != 0], times)
        else:
            ticks = ticks[
                np.abs(timeline.months(ticks) - timeline.months(tick)) >= MIN_MONTHS_APART
            ]
        if earlier_only or not split.options.hindcast:
            ticks = ticks[split.known(ticks, tick)]
        ticks = np.sort(ticks[np.argsort(np.abs(ticks - tick))[:MAX_FORCING_CANDIDATES]])
        return ticks, self._distances(tuple(split.origins([tick, *ticks]).tolist()))

    def _rows(self, origins: np.ndarray, n_lags: int) -> np.ndarray:
        return self.data.forcing.stand_ins(origins[:, None] - np.arange(n_lags), self.last_known)

    @cached_property
    def _latest(self) -> dict[tuple[int, ...], np.ndarray]:
        return {}

    def _distances(self, origins: tuple[int, ...]) -> np.ndarray:
        """From the first origin's trajectory to the others'. A month's weeks mostly share them."""
        if origins not in self._latest:
            rows = self._rows(np.array(origins), self.lags[-1])
            whole = (rows >= 0).cumprod(axis=1, dtype=bool)[:, self.lags - 1].T
            parts = []
            for embedding, distance in self.spaces:
                paths = np.nan_to_num(self.scores[embedding][rows])
                part = squared_distances(paths[:1], paths[1:], self.lags, distance)[:, 0]
                parts.append(np.where(whole[:, :1] & whole[:, 1:], part, np.inf))
            self._latest.clear()
            self._latest[origins] = relative(np.concatenate(parts))
        return self._latest[origins]


class Course:
    """The counts' own course: each zone's log total, over that of its sites' means so far.

    It takes in one period at a time. Counts may have leading axes, for simulated draws.
    """

    def __init__(self, panel: Panel, max_lags: int) -> None:
        self.membership = panel.membership
        self.max_lags = max_lags
        self.counts: np.ndarray = np.zeros(len(panel.zone))
        self.effort = np.zeros(len(panel.zone))
        self.values = [np.zeros(len(panel.patterns))] * max_lags  # as if all were normal before
        self.candidates: list[int] = []

    def add(self, counts: np.ndarray, period: Period) -> None:
        """Take in a period's counts (..., site), which are zero where there is none."""
        returning = period.seen * (self.effort > 0)
        if returning.any():
            self.candidates.append(len(self.values) - self.max_lags)
        self.counts = self.counts + counts
        self.effort = self.effort + period.seen * period.effort
        usual = self.counts / self.effort.clip(1e-300) * period.effort
        observed, expected = ((returning * part) @ self.membership for part in (counts, usual))
        ratio = np.log((observed + PSEUDO_COUNT) / (expected + PSEUDO_COUNT))
        self.values.append(np.where(returning @ self.membership > 0, ratio, self.values[-1]))

    def distances(self) -> tuple[np.ndarray, np.ndarray]:
        """The next period's candidates, and its distances (..., lag count - 1, candidate)."""
        candidates = np.array(self.candidates[-MAX_COURSE_CANDIDATES:], dtype=np.int64)
        first = candidates[0] if len(candidates) else len(self.values) - self.max_lags
        values = np.stack(np.broadcast_arrays(*self.values[first:]), axis=-2)
        steps = [
            values[..., candidates - first + self.max_lags - lag, :] - values[..., [-lag], :]
            for lag in range(1, self.max_lags + 1)
        ]
        squares = np.stack([(step**2).sum(axis=-1) for step in steps], axis=-2)
        return candidates, relative(squares.cumsum(axis=-2))

    def branch(self) -> Self:
        """A copy that can take in other counts."""
        other = copy(self)
        other.values, other.candidates = list(self.values), list(self.candidates)
        return other


def course_neighbours(
    panel: Panel, counts: np.ndarray, max_lags: int, n_ranks: int
) -> tuple[Neighbours, Course]:
    """Each period's nearest candidates, with a row for each lag count; and the course so far."""
    course, tables = Course(panel, max_lags), []
    for time, row in enumerate(counts):
        tables.append(ranked(*course.distances(), n_ranks))
        course.add(row, panel.periods.at(time))
    indices, distances = (np.stack(part, axis=1) for part in zip(*tables, strict=True))
    return Neighbours(np.array([[-1]]), indices, distances), course


def no_neighbours(n_periods: int) -> Neighbours:
    """The table of a model that has no forcing."""
    shape = 1, n_periods, 1
    return Neighbours(np.array([[0]]), np.zeros(shape, np.int64), np.full(shape, np.inf))


def relative(distances: np.ndarray) -> np.ndarray:
    """Divide by the mean over the candidates (the last axis) that are not infinitely far."""
    finite = np.isfinite(distances)
    total = np.where(finite, distances, 0).sum(axis=-1, keepdims=True)
    mean = total / finite.sum(axis=-1, keepdims=True).clip(1)
    # Where all are as good as the same, none is nearer than the average.
    return np.where(mean > 1e-12, distances / mean.clip(1e-12), np.where(finite, 1, np.inf))


def ranked(positions: np.ndarray, distances: np.ndarray, n_ranks: int) -> Ranked:
    """The nearest of some candidates. Any ranks to spare are infinitely far."""
    n_spare = max(n_ranks - len(positions), 0)
    spare = np.full((*distances.shape[:-1], n_spare), np.inf)
    order, nearest = rank_candidates(np.concatenate([distances, spare], axis=-1), n_ranks)
    return np.append(positions, np.zeros(n_spare, np.int64))[order], nearest
