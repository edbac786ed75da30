"""Turns the user's tables and grid into one dataset of sites and times."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from envbayes.data.core.errors import InputError, listing
from envbayes.data.core.sources import POSITIONS
from envbayes.data.grids.model_grids import ModelGrid
from envbayes.data.readers.monitors import TIME_NAMES
from envbayes.data.space.neighbours import as_points
from envbayes.data.tables.cells import as_text, header_key
from envbayes.data.tables.frames import AXES, as_table, checked_column, id_order, read_positions
from envbayes.data.tables.tables import Table
from envbayes.data.time.clock import read_times
from envbayes.models.calibration.options import CONSTANT, CalibrationOptions

COVARIATE = "covariate_"  # and its number, as a column's own name may not be legal in NetCDF
MAX_CELLS = 30_000_000


def with_columns(given: Any, kind: Any, named: dict[str, Any], name: str) -> tuple[Table, Any]:
    """A spec's table comes with its columns. A data frame takes those that the caller named."""
    if isinstance(given, tuple):
        return given
    if isinstance(given, xr.DataArray):
        given = given.rename({"station": "site"} if "station" in given.dims else {})
        given = given.to_dataframe("value").reset_index()
    columns = kind.parse({k: v for k, v in named.items() if k in kind.model_fields}, "columns")
    return as_table(given, name)[0], columns


def times_of(table: Table, columns: Any, options: CalibrationOptions) -> tuple[np.ndarray, str]:
    """In UTC, and the column that holds them."""
    if not (name := columns.time or next(filter(table.has, TIME_NAMES), None)):
        raise InputError(f"{table.source}: name the column of dates as `time`.")
    hour = getattr(columns, "hour", None) or ("hour" if table.has("hour") else None)
    times = read_times(table, name, hour, columns.day_first)
    offset = round(60 * options.utc_offset) if times.offset is None else times.offset
    return times.moments - np.timedelta64(offset, "m"), name


def site_table(table: Table, columns: Any, options: CalibrationOptions) -> pd.DataFrame:
    """For each row: its `station`, any position, and whichever site columns the options use."""
    roles = columns.find(table, [POSITIONS])
    if "site" not in roles:
        raise InputError(f"{table.source}: name the column of site ids as `site`.")
    found = pd.DataFrame({"station": table.text(roles["site"]).astype(str)})
    table = table.naming(found.station.to_numpy(), "site")
    positions = read_positions(table, roles)
    found = found.assign(**{role: positions[roles[role]] for role in AXES if role in roles})
    for number, name in enumerate(options.covariates):
        if table.has(name):
            found[f"{COVARIATE}{number}"] = np.asarray(checked_column(table, name, None))
    if options.nugget_by and table.has(options.nugget_by):
        found["type"] = table.text(options.nugget_by)
    return found


def gather(
    observations: tuple[Table, Any],
    sites: tuple[Table, Any] | None,
    options: CalibrationOptions,
    notes: list[str],
    fitted: xr.Dataset | None = None,
) -> xr.Dataset:
    """`value`, `output` and `listed` by time and site, with each site's own columns.

    Rows to predict need no readings, and may take their sites' columns from the `fitted` ones.
    """
    table, columns = observations
    roles, (times, time) = columns.find(table, [POSITIONS]), times_of(table, columns, options)
    if "value" not in roles and fitted is None:
        raise InputError(f"{table.source}: name the column of readings as `value`.")
    rows = site_table(table, columns, options)
    if sites:
        rows = _joined(rows, site_table(*sites, options), sites[0].source)
    elif fitted is not None and not rows.columns.isin(AXES).any():
        known = fitted.drop_dims(["time", "name"]).drop_vars("station").to_dataframe()
        rows = _joined(rows, known.reset_index(names="station"), "the fit")
    axes = next((pair for pair in POSITIONS if pair[0] in rows), None)
    if axes is None:
        raise InputError(f"{table.source}: name the sites' positions, as lon and lat or x and y.")
    wanted = {f"{COVARIATE}{n}": name for n, name in enumerate(options.covariates)}
    for key, name in (wanted | ({"type": options.nugget_by} if options.nugget_by else {})).items():
        if key not in rows and (fitted is None or key != "type"):
            (sites or observations)[0].column(name)  # raises, with the nearest name
    twice = pd.DataFrame({"site": rows.station, "time": times}).duplicated()
    table.reject(twice, time, "is given twice for its site", "Remove or average the repeats.")

    places = rows.drop_duplicates().sort_values([*axes])
    if (unsure := places.duplicated(["station", *axes])).any():
        raise InputError(
            f"{table.source}: the covariates or type of {listing(places.station[unsure].unique())} "
            "change between rows. Give each site one value."
        )
    moved, nth = places.station.duplicated(keep=False), places.groupby("station").cumcount() + 1
    places["site"] = places.station.mask(moved, places.station + " #" + nth.astype(str))
    places = places.iloc[id_order(places.site.to_numpy(str))].reset_index(drop=True)
    if moved.any():
        ids = places.station[places.site != places.station].unique()
        notes.append(f"{len(ids):,} ids move ({listing(ids)}). Each position counts as a site.")
    if len(shared := places.site[places.duplicated([*axes], keep=False)]):
        notes.append(
            f"{len(shared):,} sites share a position with another ({listing(shared)}). They are "
            "kept, and differ by their nuggets."
        )

    at, moments = pd.factorize(times, sort=True)
    which = rows.merge(places.reset_index(), "left")["index"].to_numpy()
    names = [
        roles["value"] if fitted is None else "",
        *np.atleast_1d(roles.get("model_output", [])),
    ]
    if (size := len(names) * len(moments) * len(places)) > MAX_CELLS:
        raise InputError(
            f"{len(places):,} sites at {len(moments):,} times need {size * 100 / 1e9:.0f} GB. "
            "Put the readings on common times, such as whole hours, or fit a shorter period."
        )
    values = np.full((len(names), len(moments), len(places)), np.nan)
    for layer, name in zip(values, names, strict=True):
        if name:
            layer[at, which] = numbers = table.numbers(name)
            table.reject_codes(numbers, name)
    listed = np.zeros(values.shape[1:], bool)
    listed[at, which] = True
    found = xr.Dataset(
        {"value": (("time", "site"), values[0]), "output": (("name", "time", "site"), values[1:])},
        {"time": moments, "name": np.array(names[1:], str)},
        {"value": str(names[0]), "covariates": "\n".join(options.covariates)},
    )
    own: dict[Any, Any] = {name: ("site", _plain(column)) for name, column in places.items()}
    own["listed"] = ("time", "site"), listed
    return found.assign(own).assign_attrs(nugget_by=options.nugget_by or "")


def add_grid(readings: xr.Dataset, grid: ModelGrid, future: int) -> xr.Dataset:
    """The nearest cell's output, at the readings' times and at some of the grid's later ones."""
    cells = nearest_cells(grid, readings)
    moments = readings["time"].to_numpy().astype("datetime64[s]")
    read = readings["value"].notnull().any("site").to_numpy()
    last = moments[read if read.any() else slice(None)][-1]
    times = np.union1d(moments, grid.times[grid.times > last][:future])
    after = np.searchsorted(grid.times, times).clip(max=len(grid.times) - 1)
    before = np.where(grid.times[after] == times, after, (after - 1).clip(min=0))
    needed = np.union1d(before, after)
    series = np.full((len(grid.names), len(grid.times), len(cells)), np.nan)
    series[:, needed] = np.hstack([one[..., cells] for _, one in grid.chunks(grid.times[needed])])
    # A time between two of the grid's is interpolated, unless the grid has a gap there.
    seconds, wanted = grid.times.astype(float), times.astype(float)
    width = seconds[after] - seconds[before]
    usual = np.median(np.diff(seconds)) if len(seconds) > 1 else 0
    share = (wanted - seconds[before]) / np.maximum(width, 1)
    share[(share < 0) | (wanted > seconds[after]) | (width > 1.5 * usual)] = np.nan
    values = series[:, before] + share[:, None] * (series[:, after] - series[:, before])
    if np.isnan(share[times <= last]).all():
        raise InputError(
            f"{grid.source}: runs from {grid.times[0]} to {grid.times[-1]}, and the readings from "
            f"{moments[0]} to {last}. Give output for the readings' times."
        )
    if twice := {*grid.names} & {*readings["name"].values}:
        raise InputError(f"'{twice.pop()}' is both a column and a gridded field. Use one.")
    readings = readings.reindex(time=times)
    output = ("name", "time", "site"), np.vstack([values, readings["output"].to_numpy()])
    names = np.array([*grid.names, *readings["name"].values], str)
    return readings.drop_dims("name").assign(output=output, name=names)


def nearest_cells(grid: ModelGrid, sites: xr.Dataset) -> np.ndarray:
    if not {*grid.axes} <= sites.keys():
        raise InputError(f"{grid.source}: is placed by {listing(grid.axes)}. Give the sites' too.")
    geographic, shape = grid.axes[0] == "lon", grid.positions[0].shape
    points = as_points(grid.positions[0].ravel(), grid.positions[1].ravel(), geographic)
    wanted = as_points(sites[grid.axes[0]].values, sites[grid.axes[1]].values, geographic)
    cells = KDTree(points).query(wanted)[1]
    # How many cells from its nearest a site lies, along each of the grid's own directions.
    steps = np.stack(np.gradient(points.reshape(*shape, -1), axis=(0, 1)), -1)
    apart = np.matvec(
        np.linalg.pinv(steps.reshape(len(points), -1, 2)[cells]), wanted - points[cells]
    )
    tilted = np.linalg.norm(wanted - points[cells], axis=1) > 2 * abs(steps).max()
    if len(outside := sites["site"].values[(abs(apart) > 0.6).any(axis=1) | tilted]):
        x, y = (
            f"{axis} {one.min():g} to {one.max():g}"
            for axis, one in zip(grid.axes, grid.positions, strict=True)
        )
        raise InputError(
            f"the sites {listing(outside)} lie outside the grid of {grid.source} ({x}, {y}). "
            "Correct their positions, or leave them out."
        )
    return cells


def as_trends(given: tuple[Table, Any], options: CalibrationOptions) -> xr.DataArray:
    table = given[0]
    times, time = times_of(*given, options)
    table.reject(pd.Index(times).duplicated(), time, "is given twice", "Give each time once.")
    skipped = header_key(time), "hour", ""
    names = [as_text(name) for name in table.cells.columns if header_key(name) not in skipped]
    if not names or CONSTANT in names:
        raise InputError(f"{table.source}: give a column for each function, but not '{CONSTANT}'.")
    for name in names:
        table.reject(np.isnan(table.numbers(name)), name, "is missing", "Fill it in.")
    values = np.column_stack([*map(table.numbers, names)])
    return xr.DataArray(values, {"time": times, "basis": names}).sortby("time")


def _joined(rows: pd.DataFrame, sites: pd.DataFrame, source: str) -> pd.DataFrame:
    if len(twice := sites.station[sites.station.duplicated()]):
        raise InputError(f"{source}: lists {listing(twice)} twice. List each site once.")
    if len(unknown := rows.station[~rows.station.isin(sites.station)].unique()):
        raise InputError(
            f"{source}: has no coordinates for the sites {listing(unknown)}. Add them."
        )
    placed = AXES if sites.columns.isin(AXES).any() else ()
    own = rows.drop(columns=[*placed, *sites.columns.drop("station")], errors="ignore")
    return own.merge(sites, "left", "station")


def _plain(column: pd.Series) -> np.ndarray:
    return column.to_numpy() if column.dtype.kind == "f" else column.to_numpy(str)
