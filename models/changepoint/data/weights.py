"""The spatial weights W between stations, from their positions or a table of neighbours."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from envbayes.data.core.errors import InputError, listing
from envbayes.data.core.sources import POSITIONS
from envbayes.data.space.neighbours import SLACK, as_points, chord
from envbayes.models.changepoint.options.settings import ChangePointOptions

DEFAULT_N_NEIGHBOURS = 4


class Positions(NamedTuple):
    """The stations' coordinates, which are longitudes and latitudes if `geographic`."""

    x: np.ndarray
    y: np.ndarray
    geographic: bool


class _Pairs(NamedTuple):
    """The indices of stations and of their neighbours, with weights that are not yet scaled."""

    station: np.ndarray
    neighbour: np.ndarray
    weight: np.ndarray


def station_positions(stations: xr.Dataset) -> Positions | None:
    """The positions in a table of stations, if it has any."""
    for x, y in POSITIONS:
        if x in stations:
            return Positions(stations[x].to_numpy(), stations[y].to_numpy(), x == "lon")
    return None


def spatial_weights(
    stations: xr.Dataset, neighbours: xr.Dataset | None, options: ChangePointOptions
) -> sparse.csr_array:
    """W, of (n_stations, n_stations). Each row sums to one, unless there is only one station."""
    ids = stations.indexes["station"]
    if len(ids) == 1:
        return sparse.csr_array((1, 1))
    positions = station_positions(stations)
    if neighbours is not None:
        first = ids.get_indexer(neighbours["first"].values)
        second = ids.get_indexer(neighbours["second"].values)
        kept = (first >= 0) & (second >= 0)
        pairs = _Pairs(first[kept], second[kept], neighbours["weight"].values[kept])
        fix = "Add them to `neighbours`."
    elif positions:
        pairs = _pairs_by_distance(positions, options)
        fix = "Raise `neighbour_distance`, or use `n_neighbours`."
    else:
        raise InputError(
            "stations: give their positions (lon and lat, or x and y), or `neighbours`."
        )
    totals = np.bincount(pairs.station, pairs.weight, len(ids))
    isolated = ids[totals == 0]
    if len(isolated):
        raise InputError(f"stations {listing(isolated)} have no neighbour in their network. {fix}")
    scaled = pairs.weight / totals[pairs.station]
    return sparse.csr_array((scaled, (pairs.station, pairs.neighbour)), (len(ids), len(ids)))


def weights_within(
    groups: list[np.ndarray],
    stations: xr.Dataset,
    neighbours: xr.Dataset | None,
    options: ChangePointOptions,
) -> sparse.csr_array:
    """W, with no weight between `groups`, which hold the index of every station once."""
    blocks = [
        spatial_weights(stations.isel(station=group), neighbours, options) for group in groups
    ]
    station_order = np.argsort(np.concatenate(groups))
    return sparse.block_diag(blocks, "csr")[station_order][:, station_order]


def _pairs_by_distance(positions: Positions, options: ChangePointOptions) -> _Pairs:
    points = as_points(*positions)
    tree = KDTree(points)
    if options.neighbour_distance:
        radius = chord(options.neighbour_distance, positions.geographic)
    else:  # stations that tie for the last place are all taken, so their order cannot matter
        count = min(options.n_neighbours or DEFAULT_N_NEIGHBOURS, len(points) - 1)
        distances, _ = tree.query(points, count + 1)
        radius = distances[:, -1]
    nearby = tree.query_ball_point(points, radius * SLACK)
    station = np.repeat(np.arange(len(points)), [len(indices) for indices in nearby])
    neighbour = np.concatenate(nearby)
    distinct = station != neighbour
    station, neighbour = station[distinct], neighbour[distinct]
    if not options.neighbour_distance:
        return _Pairs(station, neighbour, np.ones(len(station)))
    distance = np.linalg.norm(points[station] - points[neighbour], axis=1)
    # Two monitors at one site would otherwise have all of each other's weight.
    return _Pairs(station, neighbour, 1 / distance.clip(min=radius / 100))
