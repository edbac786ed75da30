"""Spatial blocks on a neighbour graph, and a hidden field's prediction of those that are left out.

Distances are steps along the graph, so the sites need no positions.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra

from envbayes.data.space.neighbours import Neighbours
from envbayes.inference.potts import kernels
from envbayes.inference.potts.em import Estimate

MIN_BLOCKS, MAX_BLOCKS = 10, 50
N_ORIGINS = 200  # the sites from which the correlogram is measured
NEGLIGIBLE_CORRELATION = 0.1
N_SWEEPS = 10  # of the mean field, which settle the borders between classes within a block


def count_blocks(neighbours: Neighbours, features: np.ndarray, observed: np.ndarray) -> int:
    """The number of blocks that makes each about as wide as the data's range of correlation.

    The range is the distance at which the correlation falls to half that of neighbours. Narrower
    blocks could be interpolated from their edges, and wider ones not predicted at all.

    Parameters
    ----------
    neighbours
        The graph.
    features
        (n_sites, n_features): the data.
    observed
        (n_sites,): the sites at which they count.

    Returns
    -------
    int
        From MIN_BLOCKS to MAX_BLOCKS.
    """
    sites = np.flatnonzero(observed)
    values = features[sites]
    origins = np.linspace(0, len(sites) - 1, min(N_ORIGINS, len(sites))).astype(int)
    n_pairs, squares = np.zeros((2, neighbours.n_sites + 1))  # by distance
    for origin in origins:
        distances = dijkstra(neighbours.matrix, indices=sites[origin])[sites]
        reached = np.isfinite(distances)
        lags = distances[reached].astype(int)
        gaps = ((values[reached] - values[origin]) ** 2).sum(axis=1)
        n_pairs += np.bincount(lags, minlength=len(n_pairs))
        squares += np.bincount(lags, gaps, minlength=len(n_pairs))
    n_pairs, squares = n_pairs[n_pairs > 0], squares[n_pairs > 0]
    correlation = 1 - squares / n_pairs / (2 * values.var(axis=0).sum())
    if len(correlation) < 2 or correlation[1] <= NEGLIGIBLE_CORRELATION:
        return MAX_BLOCKS

    level = max(correlation[1] / 2, NEGLIGIBLE_CORRELATION)
    falling = np.minimum.accumulate(correlation)
    n_in_range = np.interp(-level, -falling, n_pairs.cumsum() / len(origins))
    # A block whose diameter is the range holds a quarter of the sites within range of its centre.
    return int(np.clip(round(4 * len(sites) / n_in_range), MIN_BLOCKS, MAX_BLOCKS))


def random_blocks(neighbours: Neighbours, n_blocks: int, rng: np.random.Generator) -> np.ndarray:
    """(n_sites,): each site's block, from 0, which is that of the nearest of some random centres.

    Centres tend to lie far apart, so blocks are of like size. An island that has no centre joins a
    block as a whole.
    """
    n_sites = neighbours.n_sites
    islands = connected_components(neighbours.matrix, directed=False)[1]
    blocks = rng.integers(n_blocks, size=n_sites)[islands]
    nearest, weights = np.full(n_sites, np.inf), np.ones(n_sites)
    for block in range(min(n_blocks, n_sites)):
        centre = rng.choice(n_sites, p=weights / weights.sum())
        distances = dijkstra(neighbours.matrix, indices=centre, limit=nearest.max())
        blocks[distances < nearest] = block
        nearest = np.minimum(nearest, distances)
        farthest = nearest[np.isfinite(nearest)].max(initial=1)
        weights = np.minimum(nearest, farthest) ** 4
    return blocks


class Split:
    """A graph with some of its sites left out.

    Parameters
    ----------
    neighbours
        The whole graph.
    kept
        (n_sites,): whether each site is fitted.

    Attributes
    ----------
    training : Neighbours
        The graph of the kept sites.
    depths : numpy.ndarray
        (n_sites,): the steps to the nearest of those, which are infinite on an island with none.
    """

    def __init__(self, neighbours: Neighbours, kept: np.ndarray) -> None:
        self.kept, self.field = kept, kernels.build_field(neighbours)
        numbers = kept.cumsum() - 1
        pairs = neighbours.pairs[kept[neighbours.pairs].all(axis=1)]
        self.training = Neighbours.from_pairs(numbers[pairs], int(kept.sum()))
        self.depths, _, nearest = dijkstra(
            neighbours.matrix, indices=np.flatnonzero(kept), min_only=True, return_predecessors=True
        )
        self.reached = nearest >= 0
        self.nearest_kept = numbers[nearest[self.reached]]

    def predict(self, estimate: Estimate, log_densities: np.ndarray) -> np.ndarray:
        """Carry an estimate's classes into the sites that were left out, without their data.

        Each starts with the classes of the nearest kept site, and the mean field then settles.

        Parameters
        ----------
        estimate
            A fit to the kept sites.
        log_densities
            (n_classes, n_sites), under that estimate. Only the kept sites' are used.

        Returns
        -------
        numpy.ndarray
            (n_classes, n_left_out): class probabilities.
        """
        probabilities = np.full(log_densities.shape, 1 / len(log_densities))
        probabilities[:, self.reached] = estimate.probabilities[:, self.nearest_kept]
        evidence = np.where(self.kept, log_densities, 0.0)
        for _ in range(N_SWEEPS):
            probabilities, _, _ = kernels.mean_field(
                self.field, probabilities, evidence, estimate.spatial
            )
        return probabilities[:, ~self.kept]
