"""Counts by site and year, from long or wide tables, checked and put in one fixed order."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.cells import as_text, header_key
from envbayes.data.errors import InputError, Problems, listing, log
from envbayes.data.tables import Table, read_table, year_in

LARGEST_COUNT = 10**9
TOTALS = ("total", "totals", "grand total", "sum")


def read_counts(
    file: str | Path,
    *,
    site: str | None = None,
    time: str | None = None,
    count: str | None = None,
    lon: str | None = None,
    lat: str | None = None,
    **file_format: Any,
) -> xr.DataArray:
    """Read counts into a (site, time) array, with NaN where a site was not surveyed.

    Each argument names a column. A long table has `site`, `time` and `count`. A wide table has
    either `site` and a column for each year, or `time` and a column for each site.
    `file_format` takes the settings of `read_table`.
    """
    expect = [name for name in (site, time, count, lon, lat) if name]
    return _from_table(read_table(file, expect, **file_format), site, time, count, lon, lat)


def as_counts(counts: pd.DataFrame | xr.DataArray) -> xr.DataArray:
    """Check counts held in memory, and give them the form that `read_counts` returns.

    A data frame is long (`site`, `time` or `year`, `count`, and optionally `lon` and `lat`), or
    wide with sites along one axis and years along the other.
    """
    if isinstance(counts, xr.DataArray):
        if set(counts.dims) not in ({"site", "time"}, {"site", "year"}):
            raise InputError(f"counts: has dimensions {counts.dims}. Name them site and time.")
        counts = counts.to_dataframe("count").reset_index()
    if not isinstance(counts, pd.DataFrame):
        raise InputError(
            f"counts: is a {type(counts).__name__}. Give a pandas DataFrame or an xarray "
            "DataArray; envbayes.read_counts reads one from a file."
        )
    table = Table.from_frame(counts, "counts")
    site, time, year, count, lon, lat = (
        name if table.has(name) else None
        for name in ("site", "time", "year", "count", "lon", "lat")
    )
    time = time or year
    n_years = len(_year_columns(table))
    if not (site or time or count) and n_years:
        table, site = Table.from_frame(counts.rename_axis("site"), "counts"), "site"
    elif not (site and time and count) and not (site and n_years) and not _by_year(counts):
        raise InputError(
            f"counts: has the columns {listing(counts.columns, most=12)}. Rename them to site, "
            "time and count (and lon and lat, for maps), or give a table of sites by years."
        )
    elif not (site or time):
        table, time = Table.from_frame(counts.rename_axis("time"), "counts"), "time"
    return _from_table(table, site, time, count, lon, lat)


def _by_year(frame: pd.DataFrame) -> bool:
    """Whether each row of a frame is a different year."""
    named = [name for name in frame.columns if header_key(name) in ("time", "year")]
    labels = frame[named[0]] if named else frame.index
    years = [year_in(as_text(label)) for label in labels]
    return None not in years and 0 < len(set(years)) == len(years)


def _year_columns(table: Table) -> list[str]:
    return [name for name in map(as_text, table.cells.columns) if year_in(name)]


def _from_table(
    table: Table,
    site: str | None,
    time: str | None,
    count: str | None,
    lon: str | None,
    lat: str | None,
) -> xr.DataArray:
    if bool(lon) != bool(lat):
        raise InputError(f"{table.source}: give both `lon` and `lat`, or neither.")
    named = [name for name in (site, time, count, lon, lat) if name]
    problems = Problems()
    for name in named:
        with problems.gather():
            table.column(name)
    problems.raise_any()
    if not (site and time and count):
        table = _stack(table, site, time, count, named)
        site, time, count = site or "site", time or "time", "count"

    with problems.gather():
        sites = table.text(site)
        totals = pd.Series(sites).str.casefold().isin(TOTALS)
        table.reject(totals, site, "is a total, not a site", "Remove it.")
    with problems.gather():
        years = table.years(time)
    with problems.gather():
        values = _whole_counts(table, count)
    problems.raise_any()
    _reject_duplicates(table, sites, years)

    ids = pd.Index(sorted(set(sites), key=_natural_order))
    times, columns = np.unique(years, return_inverse=True)
    rows = ids.get_indexer(sites)
    matrix = np.full((len(ids), len(times)), np.nan)
    matrix[rows, columns] = values
    coords: dict[str, Any] = {"site": ids.to_numpy(dtype=str), "time": times}
    if lon and lat:
        coords["lon"] = ("site", _positions(table, lon, rows, -180, 360))
        coords["lat"] = ("site", _positions(table, lat, rows, -90, 90))
    return xr.DataArray(matrix, coords, ("site", "time"), name="count")


def _stack(
    table: Table, site: str | None, time: str | None, count: str | None, named: list[str]
) -> Table:
    """Make a wide table long."""
    taken = {header_key(name) for name in named}
    others = [name for name in map(as_text, table.cells.columns) if header_key(name) not in taken]
    columns = [name for name in others if year_in(name)] if site else others
    if count or bool(site) == bool(time) or not columns or (time and len(named) > 1):
        raise InputError(
            f"{table.source}: name its `site`, `time` and `count` columns. For a wide table, name "
            "only `site` (with a column for each year) or only `time` (with one for each site)."
        )
    if unused := [name for name in others if name not in columns]:
        log.warning("%s: these columns are not years, so not read: %s", table.source, unused)
    return table.melt(columns, named, key="time" if site else "site", value="count")


def _whole_counts(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name)
    problems = Problems()
    for bad, cause, mend in (
        (values < 0, "is negative", "If it marks no survey, blank it or list it under `missing`."),
        (values % 1 > 0, "is not a whole number", "Give raw counts, not densities or estimates."),
        (values > LARGEST_COUNT, "is too large for a count", "Correct it."),
    ):
        with problems.gather():
            table.reject(bad, name, cause, mend)
    problems.raise_any()
    if np.isnan(values).all():
        raise InputError(f"{table.source}: column '{name}' holds no counts. Name another.")
    return values


def _reject_duplicates(table: Table, sites: np.ndarray, years: np.ndarray) -> None:
    repeats = np.flatnonzero(pd.MultiIndex.from_arrays([sites, years]).duplicated())
    if len(repeats):
        site, year = sites[repeats[0]], years[repeats[0]]
        rows = table.cells.index[(sites == site) & (years == year)]
        raise InputError(
            f"{table.source}, rows {listing(rows)}: site '{site}' has more than one count for "
            f"{year} (duplicate site-years in all: {len(repeats):,}). Keep one row, or sum them."
        )


def _positions(table: Table, name: str, rows: np.ndarray, low: int, high: int) -> np.ndarray:
    """One coordinate for each site; the median, where its rows differ."""
    values = table.numbers(name)
    mend = "Give degrees, and check that `lon` and `lat` are not swapped."
    table.reject((values < low) | (values > high), name, f"is not within {low} to {high}", mend)
    by_site = pd.Series(values).groupby(rows)
    if moved := int((by_site.nunique() > 1).sum()):
        log.warning("%s: '%s' varies at %d sites; maps use its median.", table.source, name, moved)
    return by_site.median().to_numpy()


def _natural_order(site: str) -> tuple[list[str | int], str]:
    """Sorts site 2 before site 10."""
    parts = re.split(r"(\d+)", site)
    return [int(part) if n % 2 else part for n, part in enumerate(parts)], site
