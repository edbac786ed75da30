"""The search for analogs: which surveys' forcing followed the most similar course."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from envbayes.data.bases.embedding import Distance, embed, pairwise_distances, squared_distances
from envbayes.models.analog.data.forcing import Embedding
from envbayes.models.analog.data.inputs import AnalogData

# The parameters that pick a row of distances. The first two exist only where there is a choice.
CHOICES = ("basis_index", "neighbour_index", "n_lags")
MIN_REMOTENESS = 1e-4  # added to distances, so that a perfect analog leaves some variance


class Neighbours(NamedTuple):
    """Each time's nearest candidates, nearest first, as arrays of (row, time, rank).

    There is a row for each view, neighbour count and lag count.
    """

    offsets: np.ndarray  # (view, neighbour count): add the lag count to get the row
    indices: np.ndarray  # positions among the candidates
    distances: np.ndarray  # squared, and infinite once the allowed candidates run out

    def row(self, values: Mapping[str, Any]) -> np.ndarray:
        """The rows that the values of `CHOICES` pick. They may be whole numbers or arrays."""
        return _row(self.offsets, values)

    def weights(self, time: int, n_candidates: int, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """The weight (draw, candidate) that one time gives to each. With none allowed, zeros."""
        row = self.row(draws)
        weights = np.zeros((len(row), n_candidates))
        ranked = kernel_weights(self.distances[row, time], draws)
        np.put_along_axis(weights, self.indices[row, time], ranked, axis=1)
        return weights


def kernel_weights(distances: np.ndarray, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """The analogs' weights (draw, rank), from their squared distances, nearest first."""
    nearest = np.nan_to_num(distances[:, :1], posinf=0)
    kernel = np.exp((nearest - distances) / (2 * draws["bandwidth"][:, None]))
    kernel *= np.arange(kernel.shape[1]) < draws["n_analogs"][:, None]
    return kernel / kernel.sum(axis=1, keepdims=True).clip(1)


def _row(offsets: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
    view, neighbour_count = values.get("basis_index", 0), values.get("neighbour_index", 0)
    return offsets[view, neighbour_count] + values["n_lags"]


def rank_candidates(distances: np.ndarray, n_ranks: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions and distances of the nearest candidates, which lie along the last axis."""
    order = np.argsort(distances, axis=-1, kind="stable")
    order = np.ascontiguousarray(order[..., :n_ranks])
    return order, np.take_along_axis(distances, order, axis=-1)


class ForcingSearch(ABC):
    """Compares the forcing's trajectories, in every view and at every lag count.

    A space is an embedding with a distance. Arrays of distances have a row for each space and lag
    count, with the lag count running fastest.
    """

    def __init__(self, data: AnalogData, prepared: xr.Dataset) -> None:
        self.data = data
        self.scores = {
            embedding: prepared[embedding.key].to_numpy() for embedding in data.embeddings
        }
        self.lags = data.grids["n_lags"]
        spaces = [
            [(view.embedding(n), view.distance) for n in data.n_neighbours] for view in data.views
        ]
        self.spaces = list(dict.fromkeys(space for row in spaces for space in row))
        positions = np.array([[self.spaces.index(space) for space in row] for row in spaces])
        self.offsets = positions * len(self.lags) - self.lags[0]

    def rows(self, values: Mapping[str, Any]) -> np.ndarray:
        """The rows that the values of `CHOICES` pick."""
        return _row(self.offsets, values)

    def space_of(self, row: int) -> tuple[Embedding, Distance, int]:
        """A row's embedding, distance and lag count."""
        space, lag = divmod(row, len(self.lags))
        return *self.spaces[space], int(self.lags[lag])

    @property
    @abstractmethod
    def neighbours(self) -> Neighbours:
        """The nearest candidates of each training time."""

    @abstractmethod
    def trajectories(self, ticks: Sequence[int], n_lags: int, embedding: Embedding) -> np.ndarray:
        """The forcing's scores (time, lag, mode) that lead up to each time's origin."""

    @abstractmethod
    def candidates_of(self, tick: int) -> tuple[np.ndarray, np.ndarray]:
        """The ticks that may be a predicted time's analogs, and their distances (row, tick)."""


class Search(ForcingSearch):
    """The search among all pairs of times, each of which has its whole trajectory."""

    def __init__(self, data: AnalogData, prepared: xr.Dataset) -> None:
        super().__init__(data, prepared)
        self.candidates = data.trajectory_ends(data.times, self.lags[-1])

    def candidates_of(self, tick: int) -> tuple[np.ndarray, np.ndarray]:
        allowed = self.data.allowed([tick], predicted=True)[0]
        return self.data.times[allowed], self.distances(tick)[:, 0, allowed]

    def weights(self, tick: int, draws: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The weights and squared distances (draw, candidate) of a time outside the training."""
        distances = self.distances(tick)
        nearest = self.nearest(distances, self.data.allowed([tick], predicted=True))
        return nearest.weights(0, len(self.data.times), draws), distances[nearest.row(draws), 0]

    @cached_property
    def neighbours(self) -> Neighbours:
        """The nearest candidates of each candidate."""
        distances, scale = self._pairwise
        return self.nearest(distances / scale, self.data.allowed(self.data.times))

    def trajectories(self, ticks: Sequence[int], n_lags: int, embedding: Embedding) -> np.ndarray:
        return embed(self.scores[embedding], self.data.trajectory_ends(ticks, n_lags), n_lags)

    def distances(self, tick: int) -> np.ndarray:
        """Squared distances (row, 1, candidate) from any one time."""
        max_lags = self.lags[-1]
        parts = []
        for embedding, distance in self.spaces:
            target = self.trajectories([tick], max_lags, embedding)
            candidates = embed(self.scores[embedding], self.candidates, max_lags)
            parts.append(squared_distances(target, candidates, self.lags, distance))
        _, scale = self._pairwise
        return np.concatenate(parts) / scale

    def nearest(self, distances: np.ndarray, allowed: np.ndarray) -> Neighbours:
        """Rank distances (row, time, candidate), among the candidates `allowed` to each time."""
        max_analogs = int(self.data.grids["n_analogs"][-1])
        distances = np.where(allowed, distances, np.inf)
        return Neighbours(self.offsets, *rank_candidates(distances, max_analogs))

    @cached_property
    def _pairwise(self) -> tuple[np.ndarray, np.ndarray]:
        """The distances between candidates, and what each row is divided by.

        That is its mean over pairs, so that one prior on the bandwidth serves any forcing. Unless
        the model has a memory, Procrustes distances keep the paper's scale of 0 to 1.
        """
        origins, inverse = np.unique(self.candidates, return_inverse=True)
        parts, scales = [], []
        for embedding, distance in self.spaces:
            paths = embed(self.scores[embedding], origins, self.lags[-1])
            part = pairwise_distances(paths, self.lags, distance)[:, inverse[:, None], inverse]
            mean = part.sum(axis=(1, 2)) / (len(inverse) * (len(inverse) - 1))
            scaled = self.data.has_memory or distance == "euclidean"
            parts.append(part)
            scales.append(np.where(scaled & (mean > 1e-12 * mean.max()), mean, 1))
        return np.concatenate(parts), np.concatenate(scales)[:, None, None]
