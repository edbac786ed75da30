"""Turns the user's tables into one dataset of sites and times."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, listing
from envbayes.data.core.sources import POSITIONS, Columns
from envbayes.data.readers.monitors import TIME_NAMES
from envbayes.data.readers.monitors.flags import find_flag, without_invalid
from envbayes.data.tables.frames import AXES, as_table, checked_column, id_order, read_positions
from envbayes.data.tables.tables import Table
from envbayes.data.time.clock import Times, read_times
from envbayes.models.calibration.data import clock
from envbayes.models.calibration.options import (
    CONSTANT,
    CalibrationOptions,
    ReadingColumns,
    SiteColumns,
    TrendColumns,
)

COVARIATE = "covariate_"  # and its number, as a column's name may not be legal in NetCDF
MAX_CELLS = 30_000_000

type TableLike = pd.DataFrame | Table | xr.Dataset | xr.DataArray
type TableInput[ColumnsT] = TableLike | tuple[Table, ColumnsT]  # a spec gives the pair


def with_columns[ColumnsT: Columns](
    source: TableInput[ColumnsT], kind: type[ColumnsT], named: Mapping[str, Any], name: str
) -> tuple[Table, ColumnsT]:
    """Pair a table with its column roles: a spec's, or those of `kind` that the caller named."""
    if isinstance(source, tuple):
        return source
    if isinstance(source, xr.DataArray):
        source = source.rename({"station": "site"} if "station" in source.dims else {})
        source = source.to_dataframe("value").reset_index()
    roles = {role: column for role, column in named.items() if role in kind.model_fields}
    columns = kind.parse(roles, "columns")
    return as_table(source, name)[0], columns


def read_utc_times(
    table: Table, columns: ReadingColumns | TrendColumns, options: CalibrationOptions
) -> tuple[np.ndarray, Times, str]:
    """Each row's time in UTC, the times as they were written, and the column of dates."""
    name = columns.time or next(filter(table.has, TIME_NAMES), None)
    if not name:
        raise InputError(f"{table.source}: name the column of dates as `time`.")
    hour = getattr(columns, "hour", None) or ("hour" if table.has("hour") else None)
    times = read_times(table, name, hour, columns.day_first)
    offset = round(60 * options.utc_offset) if times.offset is None else times.offset
    return times.moments - np.timedelta64(offset, "m"), times._replace(offset=offset), name


def site_table(table: Table, columns: SiteColumns, options: CalibrationOptions) -> pd.DataFrame:
    """For each row: its `station`, any position, and whichever site columns the options use."""
    roles = columns.find(table, [POSITIONS])
    if "site" not in roles:
        raise InputError(f"{table.source}: name the column of site ids as `site`.")
    rows = pd.DataFrame({"station": table.text(roles["site"]).astype(str)})
    table = table.naming(rows.station.to_numpy(), "site")
    positions = read_positions(table, roles)
    rows = rows.assign(**{role: positions[roles[role]] for role in AXES if role in roles})
    for number, name in enumerate(options.site_covariates):
        if table.has(name):
            rows[f"{COVARIATE}{number}"] = np.asarray(checked_column(table, name, None))
    if options.nugget_by and table.has(options.nugget_by):
        rows["type"] = table.text(options.nugget_by)
    return rows


def read_rows(
    observations: TableInput[ReadingColumns],
    sites: TableInput[SiteColumns] | None,
    named: Mapping[str, Any],
    options: CalibrationOptions,
    fitted: xr.Dataset | None = None,
    gridded: Collection[str] = (),
) -> xr.Dataset:
    """Arrange the rows of a table by time and site.

    Parameters
    ----------
    observations, sites
        The user's tables.
    named
        The column roles that the caller set. Positions belong to `sites`, if there is one.
    options
        They say which site columns are needed.
    fitted
        A fit's table, if these are rows to predict. They then need no readings, and may take
        their sites' columns from it.
    gridded
        The names of a grid's fields, which covariates may be in place of columns.

    Returns
    -------
    xarray.Dataset
        `value`, `output` and `listed` (whether the table had that row) by time and site, and each
        site's columns. `output` holds the model outputs and then the covariates. The attribute
        `notes` has a line for each note.
    """
    row_roles = {role: name for role, name in named.items() if sites is None or role not in AXES}
    table, columns = with_columns(observations, ReadingColumns, row_roles, "observations")
    site_input = None if sites is None else with_columns(sites, SiteColumns, named, "sites")
    roles = columns.find(table, [POSITIONS])
    times, written, time_column = read_utc_times(table, columns, options)
    if "value" not in roles and fitted is None:
        raise InputError(f"{table.source}: name the column of readings as `value`.")
    notes: list[str] = []
    if fitted is None:
        table = _obey_flag(table, columns, roles["value"], notes)

    rows = site_table(table, columns, options)
    if site_input:
        rows = _join_sites(rows, site_table(*site_input, options), site_input[0].source)
    elif fitted is not None and not rows.columns.isin(AXES).any():
        known = fitted.drop_dims(["time", "name"]).drop_vars("station").to_dataframe()
        rows = _join_sites(rows, known.reset_index(names="station"), "the fit")
    axes = next((pair for pair in POSITIONS if pair[0] in rows), None)
    if axes is None:
        raise InputError(f"{table.source}: name the sites' positions, as lon and lat or x and y.")
    required = {f"{COVARIATE}{n}": name for n, name in enumerate(options.site_covariates)}
    if options.nugget_by and fitted is None:
        required["type"] = options.nugget_by
    for key, name in required.items():
        if key not in rows:
            (site_input[0] if site_input else table).column(name)  # raises, with the nearest name
    fix = "Remove or average the repeats."
    table.reject_repeats([rows.station, times], time_column, "is given twice for its site", fix)

    places, place_notes = _distinct_places(rows, list(axes), table.source)
    time_index, moments = pd.factorize(times, sort=True)
    site_index = rows.merge(places.reset_index(), "left")["index"].to_numpy()
    value_column = roles["value"] if fitted is None else ""
    outputs, covariates = (
        np.atleast_1d(roles.get(role, [])).tolist() for role in ("model_output", "covariates")
    )
    names = [value_column, *outputs]
    names += [name for name in covariates if table.has(name) or name not in gridded]
    if twice := {name for name in names if names.count(name) > 1}:
        raise InputError(
            f"{table.source}: '{twice.pop()}' is named twice among `value`, `model_output` and "
            "`covariates`. Name it once."
        )
    size = len(names) * len(moments) * len(places)
    if size > MAX_CELLS:
        raise InputError(
            f"{len(places):,} sites at {len(moments):,} times need {size * 100 / 1e9:.0f} GB. "
            "Put the readings on common times, such as whole hours, or fit a shorter period."
        )
    values = np.full((len(names), len(moments), len(places)), np.nan)
    for layer, name in zip(values, names, strict=True):
        if name:
            numbers = table.numbers(name)
            table.reject_codes(numbers, name)
            layer[time_index, site_index] = numbers
    listed = np.zeros(values.shape[1:], bool)
    listed[time_index, site_index] = True

    dataset = xr.Dataset(
        {"value": (("time", "site"), values[0]), "output": (("name", "time", "site"), values[1:])},
        {"time": moments, "name": np.array(names[1:], str)},
        {"value": str(value_column), "covariates": "\n".join(options.site_covariates)},
    )
    dataset = dataset.assign({name: ("site", _as_array(column)) for name, column in places.items()})
    dataset["listed"] = ("time", "site"), listed
    return dataset.assign_attrs(
        clock.describe(written),
        time_covariates="\n".join(covariates),
        nugget_by=options.nugget_by or "",
        notes="\n".join(notes + place_notes),
    )


def covariate_names(table: xr.Dataset) -> list[str]:
    """The names in a table's `output` that are covariates, and not model output."""
    return table.attrs.get("time_covariates", "").splitlines()


def output_names(table: xr.Dataset) -> list[str]:
    """The others, which come first."""
    covariates = covariate_names(table)
    return [name for name in table["name"].values.tolist() if name not in covariates]


def _obey_flag(table: Table, columns: ReadingColumns, value: str, notes: list[str]) -> Table:
    """Blank the readings that a validity flag refuses, as `read_monitors` does."""
    flag = columns.flag or find_flag(table, value)
    if flag:
        flags, is_named = table.words(flag), bool(columns.flag)
        return without_invalid(table, value, flag, flags, columns.flag_keep, is_named, notes)
    if columns.flag_keep:
        raise InputError(f"{table.source}: set `flag` to the column that `flag_keep` is about.")
    return table


def _distinct_places(
    rows: pd.DataFrame, axes: list[str], source: str
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each position of each station, named in `site`; and notes on unusual ones."""
    places = rows.drop_duplicates().sort_values(axes)
    changing = places.station[places.duplicated(["station", *axes])].unique()
    if len(changing):
        raise InputError(
            f"{source}: the covariates or type of {listing(changing)} "
            "change between rows. Give each site one value, or name the column in `covariates`."
        )
    moved = places.station.duplicated(keep=False)
    number = places.groupby("station").cumcount() + 1
    places["site"] = places.station.mask(moved, places.station + " #" + number.astype(str))
    places = places.iloc[id_order(places.site.to_numpy(str))].reset_index(drop=True)
    notes = []
    if moved.any():
        ids = places.station[places.site != places.station].unique()
        notes.append(f"{len(ids):,} ids move ({listing(ids)}). Each position counts as a site.")
    shared = places.site[places.duplicated(axes, keep=False)]
    if len(shared):
        notes.append(
            f"{len(shared):,} sites share a position with another ({listing(shared)}). They are "
            "kept, and differ by their nuggets."
        )
    return places, notes


def as_trends(
    trends: TableInput[TrendColumns], named: Mapping[str, Any], options: CalibrationOptions
) -> xr.DataArray:
    """The user's basis functions, by `time` and `basis`."""
    if isinstance(trends, xr.DataArray):
        return trends
    table, columns = with_columns(trends, TrendColumns, named, "trends")
    times, _, time = read_utc_times(table, columns, options)
    table.reject_repeats([times], time, "is given twice", "Give each time once.")
    names = [name for name in table.other_columns(time, "hour") if name]
    if not names or CONSTANT in names:
        raise InputError(f"{table.source}: give a column for each function, but not '{CONSTANT}'.")
    for name in names:
        table.reject(np.isnan(table.numbers(name)), name, "is missing", "Fill it in.")
    values = np.column_stack([*map(table.numbers, names)])
    return xr.DataArray(values, {"time": times, "basis": names}).sortby("time")


def _join_sites(rows: pd.DataFrame, sites: pd.DataFrame, source: str) -> pd.DataFrame:
    if len(twice := sites.station[sites.station.duplicated()]):
        raise InputError(f"{source}: lists {listing(twice)} twice. List each site once.")
    if len(unknown := rows.station[~rows.station.isin(sites.station)].unique()):
        raise InputError(
            f"{source}: has no coordinates for the sites {listing(unknown)}. Add them."
        )
    placed = AXES if sites.columns.isin(AXES).any() else ()
    rest = rows.drop(columns=[*placed, *sites.columns.drop("station")], errors="ignore")
    return rest.merge(sites, "left", "station")


def _as_array(column: pd.Series) -> np.ndarray:
    return column.to_numpy() if column.dtype.kind == "f" else column.to_numpy(str)
