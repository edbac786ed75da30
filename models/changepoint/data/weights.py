"""The stations' positions and types, and the weights between them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from envbayes.data.core.errors import InputError, listing
from envbayes.data.core.sources import POSITIONS
from envbayes.data.space.neighbours import SLACK, as_points, chord
from envbayes.data.tables.frames import AXES, as_table, read_positions

if TYPE_CHECKING:
    from envbayes.models.changepoint.options.settings import ChangePointOptions, StationColumns

NEAREST = 4


def as_stations(given: Any, columns: StationColumns) -> xr.Dataset:
    """Over `station`: any `type`, and any `lon` and `lat` or `x` and `y`."""
    if isinstance(given, xr.Dataset):
        return given
    table = as_table(given, "stations")[0]
    roles, ids = columns.find(table, [POSITIONS]), table.text(columns.station)
    table.reject(pd.Index(ids).duplicated(), columns.station, "is listed twice", "List it once.")
    table = table.naming(ids, "station")
    positions = read_positions(table, roles)
    found = {role: positions[roles[role]] for role in AXES if role in roles}
    if "type" in roles:
        types = pd.Series(table.words(roles["type"]))
        table.reject(types == "", roles["type"], "should hold a type", "Fill it in.")
        found["type"] = types.groupby(types.str.casefold()).transform("first").to_numpy(str)
    variables = {role: ("station", values) for role, values in found.items()}
    return xr.Dataset(variables, {"station": ids.astype(str)})


def as_weights(
    given: Any, station: str = "station", neighbour: str = "neighbour", weight: str | None = None
) -> xr.Dataset:
    """From a table of pairs, or a square data frame with a row for each station's weights."""
    if isinstance(given, xr.Dataset):
        return given
    if isinstance(given, pd.DataFrame) and {*given.index} == {*given.columns}:
        given = given.rename_axis(index=station, columns=neighbour).stack().to_frame("weight")
    table = as_table(given, "weights")[0]
    ends = {"first": table.text(station), "second": table.text(neighbour)}
    values = np.ones(len(table.cells))
    if weight or table.has("weight"):
        values = table.numbers(weight := weight or "weight")
        table.reject(~(values >= 0), weight, "is no weight", "Give a number from 0 up.")
    own = (ends["first"] == ends["second"]) & (values > 0)
    table.reject(own, neighbour, "is its own neighbour", "Remove that weight.")
    table.reject(pd.DataFrame(ends).duplicated(), neighbour, "repeats a pair", "List it once.")
    columns = {name: ids.astype(str) for name, ids in ends.items()} | {"weight": values}
    return xr.Dataset({name: ("pair", one[values > 0]) for name, one in columns.items()})


def positions(stations: xr.Dataset) -> tuple[np.ndarray, np.ndarray, bool] | None:
    """The two coordinates, and whether they are degrees."""
    for x, y in POSITIONS:
        if x in stations:
            return stations[x].to_numpy(), stations[y].to_numpy(), x == "lon"
    return None


def spatial_weights(
    stations: xr.Dataset, given: xr.Dataset | None, options: ChangePointOptions
) -> sparse.csr_array:
    """Each row sums to one, but for that of a station that stands alone."""
    ids = stations.indexes["station"]
    if len(ids) == 1:
        return sparse.csr_array((1, 1))
    if given is not None:
        rows, columns = (ids.get_indexer(given[end].values) for end in ("first", "second"))
        kept = (rows >= 0) & (columns >= 0)
        rows, columns, values = rows[kept], columns[kept], given["weight"].values[kept]
        fix = "Add them to the weights."
    elif found := positions(stations):
        rows, columns, values = _by_distance(as_points(*found), found[2], options)
        fix = "Raise `neighbour_distance`, or use `n_neighbours`."
    else:
        raise InputError("stations: give their positions (lon and lat, or x and y), or weights.")
    totals = np.bincount(rows, values, len(ids))
    if len(alone := ids[totals == 0]):
        raise InputError(f"stations {listing(alone)} have no neighbour in their network. {fix}")
    return sparse.csr_array((values / totals[rows], (rows, columns)), (len(ids),) * 2)


def _by_distance(
    points: np.ndarray, geographic: bool, options: ChangePointOptions
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    tree = KDTree(points)
    if options.neighbour_distance:
        reach = chord(options.neighbour_distance, geographic)
    else:  # stations that tie for the last place are all taken, so their order cannot matter
        count = min(options.n_neighbours or NEAREST, len(points) - 1)
        reach = tree.query(points, count + 1)[0][:, -1]
    found = tree.query_ball_point(points, reach * SLACK)
    rows, columns = np.repeat(np.arange(len(points)), [*map(len, found)]), np.concatenate(found)
    rows, columns = rows[rows != columns], columns[rows != columns]
    if not options.neighbour_distance:
        return rows, columns, np.ones(len(rows))
    # Two monitors at one site would otherwise have all of each other's weight.
    apart = np.linalg.norm(points[rows] - points[columns], axis=1)
    return rows, columns, 1 / apart.clip(min=reach / 100)
