"""The search for analogs: which surveys' forcing followed the most similar course."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from envbayes.data.bases.embedding import Distance, embed, pairwise_distances, squared_distances
from envbayes.data.bases.manifolds import WITH_NEIGHBOURS
from envbayes.models.analog.data.forcing import Embedding
from envbayes.models.analog.options import ForcingBasis

# The parameters that pick a row of distances. The first two exist only where there is a choice.
CHOICES = ("basis_index", "neighbour_index", "n_lags")


class View(NamedTuple):
    """One way of comparing trajectories."""

    basis: ForcingBasis
    distance: Distance

    def embedding(self, n_neighbours: int) -> Embedding:
        return Embedding(self.basis, n_neighbours if self.basis in WITH_NEIGHBOURS else 0)


class Neighbours(NamedTuple):
    """Each time's nearest candidates, nearest first, as arrays of (row, time, rank).

    There is a row for each view, neighbour count and lag count.
    """

    offsets: np.ndarray  # (view, neighbour count): add the lag count to get the row
    years: np.ndarray  # positions among the candidates
    distances: np.ndarray  # squared, and infinite once the allowed candidates run out

    def row(self, values: Mapping[str, Any]) -> Any:
        return self.offsets[tuple(values.get(name, 0) for name in CHOICES[:2])] + values["n_lags"]

    def weights(self, time: int, n_candidates: int, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """The weight (draw, candidate) that one time gives to each. With none allowed, zeros."""
        row = self.row(draws)
        distances, weights = self.distances[row, time], np.zeros((len(row), n_candidates))
        if np.isinf(distances[0, 0]):
            return weights
        kernel = np.exp((distances[:, :1] - distances) / (2 * draws["bandwidth"][:, None]))
        kernel *= np.arange(kernel.shape[1]) < draws["n_analogs"][:, None]
        np.put_along_axis(weights, self.years[row, time], kernel, axis=1)
        return weights / weights.sum(axis=1, keepdims=True)

    def in_graph(self, values: Mapping[str, Any]) -> tuple[Any, Any, Any]:
        """The positions, weights and squared distances (time, rank) of each time's analogs."""
        view = [
            pt.clip(values.get(n, 0), 0, size - 1)
            for n, size in zip(CHOICES, self.offsets.shape, strict=False)
        ]
        row = pt.clip(pt.constant(self.offsets)[*view] + values["n_lags"], 0, len(self.years) - 1)
        allowed = np.isfinite(self.distances[0])
        distances = pt.constant(
            np.where(allowed, self.distances, self.distances[:, :, :1].clip(max=0))
        )[row]
        gap = pt.minimum(distances[:, :1] - distances, 0)
        kernel = pt.exp(gap / (2 * values["bandwidth"]))
        kernel *= pt.arange(allowed.shape[1]) < pt.maximum(values["n_analogs"], 1)
        weights = allowed * kernel / (allowed * kernel + ~allowed[:, :1]).sum(axis=1, keepdims=True)
        return pt.constant(self.years)[row], weights, distances


class Search:
    """Squared distances (row, time, candidate) between the trajectories that end at origins."""

    def __init__(
        self,
        scores: Mapping[Embedding, np.ndarray],
        views: Sequence[View],
        n_neighbours: Sequence[int],
        lags: np.ndarray,
        candidates: np.ndarray,
        scale_all: bool,
    ) -> None:
        """`candidates` are their origins, as rows of the (month, mode) `scores`."""
        self.scores, self.lags, self.candidates = scores, lags, candidates
        self.scale_all = scale_all
        spaces = [[(view.embedding(n), view.distance) for n in n_neighbours] for view in views]
        self.spaces = list(dict.fromkeys(space for row in spaces for space in row))
        positions = np.array([[self.spaces.index(space) for space in row] for row in spaces])
        self.offsets = positions * len(lags) - lags[0]

    def space_of(self, row: int) -> tuple[Embedding, Distance, int]:
        """A row's embedding, distance and lag count."""
        space, lag = divmod(row, len(self.lags))
        return *self.spaces[space], int(self.lags[lag])

    def between_candidates(self) -> np.ndarray:
        distances, scale = self._pairwise
        return distances / scale

    def from_origins(self, origins: np.ndarray) -> np.ndarray:
        parts = []
        for embedding, distance in self.spaces:
            targets, candidates = (
                embed(self.scores[embedding], ends, self.lags[-1])
                for ends in (origins, self.candidates)
            )
            parts.append(squared_distances(targets, candidates, self.lags, distance))
        return np.concatenate(parts) / self._pairwise[1]

    def nearest(self, distances: np.ndarray, allowed: np.ndarray, most: int) -> Neighbours:
        distances = np.where(allowed, distances, np.inf)
        order = np.ascontiguousarray(np.argsort(distances, axis=2, kind="stable")[:, :, :most])
        return Neighbours(self.offsets, order, np.take_along_axis(distances, order, axis=2))

    @cached_property
    def _pairwise(self) -> tuple[np.ndarray, np.ndarray]:
        """The distances between candidates, and what each row is divided by.

        That is its mean over pairs, so that one prior on the bandwidth serves any forcing. Unless
        `scale_all` is set, Procrustes distances keep the paper's scale of 0 to 1.
        """
        origins, at = np.unique(self.candidates, return_inverse=True)
        parts, scales = [], []
        for embedding, distance in self.spaces:
            paths = embed(self.scores[embedding], origins, self.lags[-1])
            part = pairwise_distances(paths, self.lags, distance)[:, at[:, None], at]
            mean = part.sum(axis=(1, 2)) / (len(at) * (len(at) - 1))
            scaled = self.scale_all or distance == "euclidean"
            parts.append(part)
            scales.append(np.where(scaled & (mean > 1e-12 * mean.max()), mean, 1))
        return np.concatenate(parts), np.concatenate(scales)[:, None, None]
