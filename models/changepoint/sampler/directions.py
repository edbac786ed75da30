"""How the missing values move along with the coefficients.

Were they held still, a long gap would pin its station's effect and its area's level. So days are
cut into blocks, and a station that is absent from a block follows its present neighbours, much as
its conditional mean would. Any such choice leaves the posterior as it is.
"""

from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from envbayes.models.changepoint.data.network import ChangePointData
from envbayes.models.changepoint.graph import daily
from envbayes.models.changepoint.options import parameters as names
from envbayes.models.changepoint.options.seasons import MAX_ORDER
from envbayes.models.changepoint.sampler import kernels

MAX_FOLLOWED = 4  # present stations that an absent one follows
MIN_COVERAGE = 0.7  # a period is cut up if an area's present stations have less of their days
MIN_BLOCK_DAYS = MAX_ORDER + 5
BASIS_COLUMNS = {names.SINE: kernels.SINE, names.COSINE: kernels.COSINE}


class Directions:
    """What a move of each coefficient takes from the field z.

    Parameters
    ----------
    data
        The network.
    rho
        The spatial dependence under which absent stations follow present ones.

    Attributes
    ----------
    indices
        By name, where a set of coefficients lies in the vector of them all, in its own shape.
    kinds
        (n_coefficients,): the column of the calendar's basis that each multiplies.
    edges
        (n_blocks + 1,): the blocks' first days, and then the end.
    design
        Complex, of (n_blocks * n_stations, n_coefficients). The real part is what a coefficient
        takes from the field, in units of its basis function. The imaginary part is what it takes
        from the neighbour means.
    """

    def __init__(self, data: ChangePointData, rho: float) -> None:
        coords = daily.coordinates(data)
        self.indices: dict[str, np.ndarray] = {}
        kinds: list[int] = []
        for name, dims in daily.coefficient_dims(data).items():
            shape = [len(coords[dim]) for dim in dims]
            self.indices[name] = len(kinds) + np.arange(np.prod(shape)).reshape(shape)
            kinds += [BASIS_COLUMNS.get(name, kernels.CONSTANT)] * self.indices[name].size
        self.kinds = np.array(kinds)
        self.edges = _block_edges(data)

        spatial_filter = sparse.eye_array(len(data.ids)) - rho * data.weights
        precision = (spatial_filter.T @ spatial_filter).toarray()
        blocks = []
        for start, stop in pairwise(self.edges):
            present = data.seen[start:stop].any(axis=0)
            field = _kriging_matrix(precision, present) @ self._indicators(data, start)
            blocks.append(field + 1j * (data.weights @ field))
        self.design = compressed(sparse.vstack(blocks))

    def _indicators(self, data: ChangePointData, day: int) -> sparse.csr_array:
        """(n_stations, n_coefficients): one where a coefficient is in that day's mean."""
        period, season = data.calendar.period[day], data.calendar.season[day]
        stations = np.arange(len(data.ids))
        elements = {
            names.LEVEL: (data.area_index, period),
            names.SINE: (data.area_index, period),
            names.COSINE: (data.area_index, season),
            names.TYPE: (data.type_index,),
            names.STATION: (stations,),
        }
        columns = np.concatenate([index[elements[name]] for name, index in self.indices.items()])
        rows = np.tile(stations, len(self.indices))
        shape = len(stations), len(self.kinds)
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)


def compressed(matrix: sparse.sparray) -> kernels.Sparse:
    """A matrix as the kernels take it. Unsigned indices spare them a check for negative ones."""
    rows = sparse.csr_array(matrix)
    return rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data


def _block_edges(data: ChangePointData) -> np.ndarray:
    """A block is a period, or a piece of one in which the readings are patchy."""
    edges = [0]
    for length in np.bincount(data.calendar.period).tolist():
        start = edges[-1]
        seen = data.seen[start : start + length]
        n_blocks = 1
        for area in range(len(data.areas)):
            coverage = seen[:, data.members(area)].mean(axis=0)
            if coverage.any() and coverage[coverage > 0].mean() < MIN_COVERAGE:
                n_blocks = max(length // MIN_BLOCK_DAYS, 1)
        edges += [start + length * (block + 1) // n_blocks for block in range(n_blocks)]
    return np.array(edges)


def _kriging_matrix(precision: np.ndarray, present: np.ndarray) -> sparse.csr_array:
    """Takes the present stations' moves to all stations', by the largest kriging weights."""
    matrix = np.diag(present.astype(float))
    absent = ~present
    if present.any() and absent.any():
        weights = -linalg.solve(precision[absent][:, absent], precision[absent][:, present])
        n_followed = min(MAX_FOLLOWED, present.sum())
        cutoff = np.sort(weights, axis=1)[:, -n_followed, None].clip(min=1e-3)
        largest = np.where(weights >= cutoff, weights, 0)
        scale = weights.sum(axis=1).clip(0, 1) / largest.sum(axis=1).clip(min=1e-3)
        matrix[np.ix_(absent, present)] = largest * scale[:, None]
    return sparse.csr_array(matrix)
