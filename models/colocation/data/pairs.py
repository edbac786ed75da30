"""The table of matched values: checked, put in a fixed order, and cut into zones."""

import json
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.readers.lidar.matching import MEASURED
from envbayes.data.tables.frames import as_table, id_order, to_dataset
from envbayes.data.tables.tables import Table
from envbayes.models.colocation.options import ColocationColumns

KEYS = ["station", "profile", "altitude", "smoothing"]
UNCERTAINTIES = ["satellite_uncertainty", "ground_uncertainty"]
WHOLE = "all"  # the zone that is the whole column
LOWEST_TOP, LONGEST, MAX_LENGTHS, MAX_STATIONS = 120, 5000, 60, 60


def as_pairs(given: Any, roles: Mapping[str, Any]) -> xr.Dataset:
    """What a fit saves. Its attributes hold the notes from reading, and any units."""
    if isinstance(given, xr.Dataset) and "notes" in given.attrs and not roles:
        return given
    about = dict(getattr(given, "attrs", {}))
    table, names = as_table(given, "pairs")[0], dict(ColocationColumns.parse(roles, "pairs"))
    if len({*names.values()}) < len(names):
        raise InputError(f"{table.source}: one column has two roles. Give each its own.")
    columns, problems = {}, Problems()
    for role, name in names.items():
        with problems.gather():
            columns[role] = _column(table, role, name)
    problems.raise_any()
    frame = pd.DataFrame(columns)
    cause = "is there twice for this profile and length"
    table.reject(frame.duplicated(KEYS), names["altitude"], cause, "Keep one row of the two.")
    notes = [*about.get("notes", [])]
    if not (whole := frame.satellite.notna() & frame.ground.notna()).all():
        if not whole.any():
            raise InputError(f"{table.source}: no row has both values. Check the two columns.")
        notes.append(f"{(~whole).sum():,} rows lack one of the two values, and are left out.")
        if lost := sorted({*frame.station} - {*frame.station[whole]}):
            notes.append(f"That leaves nothing at {listing(lost)}.")
    frame = _ordered(frame[whole])
    _check_scales(frame, table.source)
    labels = {key: str(about[key]) for key in ("units", "quantity") if key in about}
    return to_dataset(frame, {}).assign_attrs(notes=json.dumps(notes), **labels)


def _column(table: Table, role: str, name: str) -> np.ndarray:
    if role in KEYS[:2]:
        return table.text(name)
    values = table.numbers(name)
    if role in KEYS:
        table.reject(np.isnan(values), name, "is missing", "Fill it in, or remove the row.")
    if role == "smoothing":
        outside = (values <= 0) | (values > LONGEST)
        table.reject(outside, name, "is not a length in km", f"Give over 0, up to {LONGEST:,}.")
    if role == "altitude":
        table.reject(values < -500, name, "is below any land", "Correct it, or remove the row.")
    if role in MEASURED:
        table.reject_codes(values, name)
    if role in UNCERTAINTIES:
        table.reject(values < 0, name, "is negative", "Correct it, or list it under `missing`.")
        if np.isnan(values).all():
            raise InputError(f"{table.source}: '{name}' is blank. Give 0 if none is stated.")
    return values


def _ordered(frame: pd.DataFrame) -> pd.DataFrame:
    for key in KEYS[:2]:
        ids = np.array(frame[key].unique(), str)
        frame[key] = pd.Categorical(frame[key], ids[id_order(ids)].tolist())
    return frame.sort_values(KEYS, ignore_index=True)


def _check_scales(frame: pd.DataFrame, source: str) -> None:
    if frame.altitude.max() < LOWEST_TOP and (frame.altitude % 1 != 0).any():
        raise InputError(
            f"{source}: the highest altitude is {frame.altitude.max():g}, which looks like km. "
            "Give metres."
        )
    lengths = frame.smoothing.unique()
    if len(lengths) > MAX_LENGTHS or len({*map(label, lengths)}) < len(lengths):
        raise InputError(
            f"{source}: has {len(lengths):,} smoothing lengths, some nearly the same. Round them "
            f"to {MAX_LENGTHS} or fewer, which the profiles share."
        )
    above, below = (frame[key].abs()[frame[key] != 0].median() for key in ("satellite", "ground"))
    if max(above / below, below / above) > 200:
        raise InputError(
            f"{source}: the satellite's values are about {above:.2g}, and the ground's "
            f"{below:.2g}. Give both in one unit."
        )


def label(length: float) -> str:
    return f"{length:g}"


class Pairs:
    """`rows` has the table's columns, its `difference`, and the number of each row's station,
    zone, length and overpass under `s`, `z`, `k` and `p`."""

    def __init__(self, saved: xr.Dataset, edges: Sequence[float]) -> None:
        rows = as_table(saved)[0].cells
        self.notes: list[str] = json.loads(saved.attrs["notes"])
        self.stations: list[str] = [*rows.station.cat.categories]
        self.lengths, k = np.unique(rows.smoothing, return_inverse=True)
        used, z = np.unique(np.searchsorted(edges, rows.altitude, "right"), return_inverse=True)
        names = zone_names(edges)
        self.zones = [names[n] for n in used]
        if empty := [name for name in names if name not in self.zones]:
            self.notes.append(f"These zones have no values, and are left out: {listing(empty)}.")
        by_overpass = rows.groupby(KEYS[:2], observed=True)
        self.overpasses = by_overpass.size().index.to_frame(index=False)
        numbers = {"s": rows.station.cat.codes.astype(int), "z": z, "k": k}
        difference = rows.satellite - rows.ground
        self.rows = rows.assign(**numbers, p=by_overpass.ngroup(), difference=difference)
        self.station_of = self.overpasses.station.cat.codes.to_numpy(int)
        self.shape = len(self.stations), len(self.zones), len(self.lengths)
        for name in UNCERTAINTIES:
            self._fill(name)

    def names(self) -> list[str]:
        """Of each overpass."""
        return [f"{station}, {profile}" for station, profile in self.overpasses.to_numpy()]

    def sums(self, values: Any) -> np.ndarray:
        """(overpass, zone, length)."""
        shape = len(self.overpasses), *self.shape[1:]
        at = np.ravel_multi_index((self.rows.p, self.rows.z, self.rows.k), shape)
        return np.bincount(at, np.broadcast_to(values, at.shape), np.prod(shape)).reshape(shape)

    def by_station(self, sums: np.ndarray) -> np.ndarray:
        return np.add.reduceat(sums, np.searchsorted(self.station_of, range(self.shape[0])))

    def table(self, columns: Mapping[Any, Any]) -> pd.DataFrame:
        """From arrays by station, zone and length, whose last zone is the whole column."""
        zones = pd.CategoricalIndex([*self.zones, WHOLE], [*self.zones, WHOLE])
        axes = {"station": self.stations, "zone": zones, "smoothing": self.lengths}
        index = pd.MultiIndex.from_product([*axes.values()], names=[*axes])
        return pd.DataFrame({key: np.ravel(one) for key, one in columns.items()}, index)

    def _fill(self, name: str) -> None:
        if not (blank := self.rows[name].isna()).any():
            return
        stated = self.rows[name].copy()
        for keys in (["p", "z", "k"], ["s", "z", "k"], ["z", "k"]):
            usual = stated.groupby([self.rows[key] for key in keys]).transform("median")
            self.rows[name] = self.rows[name].fillna(usual)
        self.rows[name] = self.rows[name].fillna(stated.median()).fillna(0)
        self.notes.append(
            f"{blank.sum():,} rows have no {name.replace('_', ' ')}. They take the median of "
            "their profile's zone, or else of their station's."
        )


def zone_names(edges: Sequence[float]) -> list[str]:
    if not edges:
        return ["any altitude"]
    km = [label(edge / 1000) for edge in edges]
    between = [f"{low} to {high} km" for low, high in pairwise(km)]
    return [f"below {km[0]} km", *between, f"from {km[-1]} km"]
