"""The matched values, cut into zones and numbered by station, zone, length and overpass."""

import json
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from envbayes.data.core.errors import listing
from envbayes.data.tables.frames import as_table
from envbayes.models.colocation.data.table import OVERPASS, UNCERTAINTIES, label

WHOLE = "all"  # the zone that is the whole column
CELL = ["station", "zone"]


class Pairs:
    """The matched values, with any blank uncertainties filled in.

    Parameters
    ----------
    table
        What `as_pairs` returns.
    edges
        The altitudes at which a new zone starts, in metres.

    Attributes
    ----------
    rows : pandas.DataFrame
        The table's columns, the `difference` of satellite less ground, and each row's
        `station_index`, `zone_index`, `length_index` and `overpass_index`.
    stations, zones : list of str
        Those that have values.
    lengths : numpy.ndarray
        The smoothing lengths in km, rising.
    gaps : list of str
        A label for each pair of successive lengths.
    shape : tuple of int
        (n_stations, n_zones, n_lengths).
    overpasses : pandas.DataFrame
        The `station` and `profile` of each overpass, sorted by station.
    overpass_station : numpy.ndarray
        (n_overpasses,): the index of each one's station.
    notes : list of str
        What was left out or filled in.
    """

    def __init__(self, table: xr.Dataset, edges: Sequence[float]) -> None:
        rows = as_table(table)[0].cells
        self.notes: list[str] = json.loads(table.attrs["notes"])
        self.stations: list[str] = list(rows.station.cat.categories)
        self.lengths, length_index = np.unique(rows.smoothing, return_inverse=True)
        self.gaps = [f"{label(low)} to {label(high)}" for low, high in pairwise(self.lengths)]

        names = zone_names(edges)
        zone_number = np.searchsorted(edges, rows.altitude, "right")
        occupied, zone_index = np.unique(zone_number, return_inverse=True)
        self.zones = [names[number] for number in occupied]
        if empty := [name for name in names if name not in self.zones]:
            self.notes.append(f"These zones have no values, and are left out: {listing(empty)}.")
        self.shape = len(self.stations), len(self.zones), len(self.lengths)

        by_overpass = rows.groupby(OVERPASS, observed=True)
        self.overpasses = by_overpass.size().index.to_frame(index=False)
        self.overpass_station = self.overpasses.station.cat.codes.to_numpy(int)
        self.rows = rows.assign(
            station_index=rows.station.cat.codes.astype(int),
            zone_index=zone_index,
            length_index=length_index,
            overpass_index=by_overpass.ngroup(),
            difference=rows.satellite - rows.ground,
        )
        for name in UNCERTAINTIES:
            self._fill_blanks(name)

    def overpass_labels(self) -> list[str]:
        """A label for each overpass."""
        return [f"{station}, {profile}" for station, profile in self.overpasses.to_numpy()]

    def sums(self, values: ArrayLike) -> np.ndarray:
        """Sum a value for each row over the levels, to (n_overpasses, n_zones, n_lengths)."""
        rows = self.rows
        shape = len(self.overpasses), *self.shape[1:]
        at = np.ravel_multi_index((rows.overpass_index, rows.zone_index, rows.length_index), shape)
        return np.bincount(at, np.broadcast_to(values, at.shape), np.prod(shape)).reshape(shape)

    def by_station(self, sums: np.ndarray) -> np.ndarray:
        """Sum (n_overpasses, ...) to (n_stations, ...)."""
        firsts = np.searchsorted(self.overpass_station, range(len(self.stations)))
        return np.add.reduceat(sums, firsts)

    def table(self, columns: Mapping[str, ArrayLike]) -> pd.DataFrame:
        """Tabulate arrays of (n_stations, n_zones + 1, n_lengths). The last zone is `WHOLE`."""
        zones = pd.CategoricalIndex([*self.zones, WHOLE], [*self.zones, WHOLE])
        axes = {"station": self.stations, "zone": zones, "smoothing": self.lengths}
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)

    def _fill_blanks(self, name: str) -> None:
        """Use the median of the stated values in the narrowest group that has any."""
        blank = self.rows[name].isna()
        if not blank.any():
            return
        stated = self.rows[name].copy()
        for group in (["overpass_index"], ["station_index"], []):
            keys = [self.rows[key] for key in (*group, "zone_index", "length_index")]
            self.rows[name] = self.rows[name].fillna(stated.groupby(keys).transform("median"))
        self.rows[name] = self.rows[name].fillna(stated.median()).fillna(0)
        self.notes.append(
            f"{blank.sum():,} rows have no {name.replace('_', ' ')}. They take the median of "
            "their profile's zone, or else of their station's."
        )


def zone_names(edges: Sequence[float]) -> list[str]:
    """Name the zones that these altitudes, in metres, divide."""
    if not edges:
        return ["any altitude"]
    km = [label(edge / 1000) for edge in edges]
    between = [f"{low} to {high} km" for low, high in pairwise(km)]
    return [f"below {km[0]} km", *between, f"from {km[-1]} km"]


def whole_column(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of a result's table that are for the whole column."""
    return table[table.zone == WHOLE]


def single_zones(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of a result's table that are for one zone."""
    return table[table.zone != WHOLE]
