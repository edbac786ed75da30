"""How the missing values move along with the coefficients.

Were they held still, a long gap would pin its station's effect and its area's level. So days are
cut into blocks, and a station that is absent from a block follows its present neighbours, much as
its conditional mean would. Any such choice leaves the posterior as it is.
"""

import numpy as np
from scipy import linalg, sparse

from envbayes.models.changepoint import graph
from envbayes.models.changepoint.data.calendar import SHORTEST
from envbayes.models.changepoint.data.network import Network
from envbayes.models.changepoint.options import settings as names

FOLLOWED = 4
PATCHY = 0.7  # a period is cut up if an area's present stations have less than this of their days
KINDS = {names.SINE: 1, names.COSINE: 2}


class Directions:
    """`design` has a row for each block and station, and a column for each coefficient.

    Its real part is what the coefficient takes from the field, in units of the basis function
    `kinds`. Its imaginary part is what it takes from the neighbour means.
    """

    def __init__(self, network: Network, rho: float) -> None:
        coords, calendar, n = graph.coordinates(network), network.calendar, len(network.ids)
        self.places, kinds = {}, list[int]()
        for name, dims in graph.dimensions(network).items():
            shape = [len(coords[dim]) for dim in dims]
            self.places[name] = len(kinds) + np.arange(np.prod(shape)).reshape(shape)
            kinds += [KINDS.get(name, 0)] * self.places[name].size
        self.kinds, self.edges = np.array(kinds), _edges(network)

        filtering = sparse.eye_array(n) - rho * network.weights
        precision, season, rows = (filtering.T @ filtering).toarray(), calendar.season, []
        for first, last in zip(self.edges, self.edges[1:], strict=False):
            when = {names.COSINE: season[first]}
            columns = [
                place[network.area, when.get(name, calendar.period[first])]
                if place.ndim == 2
                else place[network.type if name == names.TYPE else slice(None)]
                for name, place in self.places.items()
            ]
            at = np.tile(np.arange(n), len(columns)), np.concatenate(columns)
            plain = sparse.csr_array((np.ones(len(at[0])), at), (n, len(kinds)))
            own = _following(precision, network.seen[first:last].any(axis=0)) @ plain
            rows.append(own + 1j * (network.weights @ own))
        self.design = compressed(sparse.vstack(rows))


def compressed(matrix: sparse.sparray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As the kernels take it. Unsigned indices spare them a check for negative ones."""
    rows = sparse.csr_array(matrix)
    return rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data


def _edges(network: Network) -> np.ndarray:
    period, edges = network.calendar.period, [0]
    for length in np.bincount(period).tolist():
        seen, pieces = network.seen[edges[-1] : edges[-1] + length], 1
        for area in range(len(network.areas)):
            shares = seen[:, network.members(area)].mean(axis=0)
            if shares.any() and shares[shares > 0].mean() < PATCHY:
                pieces = max(length // (SHORTEST + 5), 1)
        edges += [edges[-1] + length * (piece + 1) // pieces for piece in range(pieces)]
    return np.array(edges)


def _following(precision: np.ndarray, present: np.ndarray) -> sparse.csr_array:
    """Takes the present stations' moves to all stations', by the largest kriging weights."""
    found, absent = np.diag(present * 1.0), ~present
    if present.any() and absent.any():
        weights = -linalg.solve(precision[absent][:, absent], precision[absent][:, present])
        floor = np.sort(weights, axis=1)[:, -min(FOLLOWED, present.sum()), None].clip(min=1e-3)
        largest = np.where(weights >= floor, weights, 0)
        scale = weights.sum(axis=1).clip(0, 1) / largest.sum(axis=1).clip(min=1e-3)
        found[np.ix_(absent, present)] = largest * scale[:, None]
    return sparse.csr_array(found)
