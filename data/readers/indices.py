"""Climate indices, from a table or NOAA's text layout, as one monthly (time, index) array."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, Problems, listing, log
from envbayes.data.tables.cells import as_text, header_key
from envbayes.data.tables.tables import SUSPECT_CODES, Table, read_table
from envbayes.data.time.dates import month_in, read_dates
from envbayes.data.time.months import month_number, month_starts

TIME_NAMES = ("time", "date", "year")


def read_indices(
    file: str | Path | Sequence[str | Path],
    *,
    time: str | None = None,
    month: str | None = None,
    columns: Sequence[str] | None = None,
    day_first: bool | None = None,
    monthly: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str | float] = (),
) -> xr.DataArray:
    """Read climate indices from tables or from NOAA's text files, as monthly series.

    A table has a column of dates, or of years beside one of months, and a column for each index. It
    may instead have a row for each year and a column for each month, as NOAA's files do, and the
    index then takes the file's name.

    Finer steps are averaged by month. A yearly or quarterly value stands from its period's last
    month until the next is known.

    Parameters
    ----------
    file
        One file, or several.
    time
        The column of dates or years, if it is not called time, date or year.
    month
        The column of months, if `time` holds years.
    columns
        The indices to read. By default, every other column.
    day_first
        Whether 03/04/2009 is in April. Needed only if no other date in the column settles it.
    monthly
        Whether to refuse a table whose times are coarser than months.
    sheet, encoding, delimiter, decimal, missing
        How the file is written, where its content leaves that in doubt. See `read_table`.

    Returns
    -------
    xarray.DataArray
        Dimensions (time, index), with NaN where a value is missing.

    Raises
    ------
    InputError
        If a time or an index's name is repeated, or a value such as -99.9 looks like an undeclared
        missing code.

    Examples
    --------
    >>> indices = eb.read_indices(["nina34.data", "pdo.data"])
    >>> indices = eb.read_indices("indices.csv", time="date", columns=["nino34"])
    """
    parts, problems = [], Problems()
    for path in map(Path, [file] if isinstance(file, str | Path) else file):
        with problems.gather():
            expect = [name for name in (time, month, *(columns or TIME_NAMES)) if name]
            table = _read_noaa(path, missing)
            if table is None:
                table = read_table(
                    path,
                    expect,
                    sheet=sheet,
                    encoding=encoding,
                    delimiter=delimiter,
                    decimal=decimal,
                    missing=missing,
                )
                parts.append(
                    _from_table(table, path.stem, time, month, columns, day_first, monthly)
                )
            else:
                parts.append(_from_table(table, path.stem))
    problems.raise_any()
    joined = xr.concat(parts, "index", join="outer")
    names = joined["index"].to_numpy()
    if len(set(names)) < len(names):
        raise InputError(f"the indices {listing(names)} repeat a name. Give each one once.")
    return joined


def as_indices(
    indices: pd.DataFrame | pd.Series | xr.DataArray, source: str, monthly: bool = False
) -> xr.DataArray:
    """Check indices that are held in memory.

    Parameters
    ----------
    indices
        Series with a date index, a column of times or a `time` dimension.
    source
        What to call the data in messages.
    monthly
        Whether to refuse times that are coarser than months.

    Returns
    -------
    xarray.DataArray
        The form that `read_indices` returns.
    """
    if isinstance(indices, xr.DataArray):
        if "time" not in indices.dims:
            raise InputError(f"{source}: has dimensions {indices.dims}. Name one of them time.")
        indices = indices.transpose("time", ...).to_pandas()
    frame = indices.to_frame(indices.name or "index") if isinstance(indices, pd.Series) else indices
    table = Table.from_frame(frame, source)
    if not any(map(table.has, TIME_NAMES)):
        if isinstance(frame.index, pd.RangeIndex) and frame.index.start == 0:
            raise InputError(
                f"{source}: has no times. Give a table of indices a date index or a `time` "
                "column. envbayes.read_indices reads one from a file, and read_grid a field."
            )
        table = Table.from_frame(frame.rename_axis("time"), source)
    return _from_table(table, "index", monthly=monthly)


def _read_noaa(path: Path, missing: Sequence[str | float]) -> Table | None:
    """NOAA PSL's layout: the first and last year, a row a year, the missing code, then remarks."""
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as text:
            span = re.fullmatch(r"\s*(\d{4})\s+(\d{4})\s*", text.readline(200))
            if span is None:
                return None
            rows = [(n, line.split()) for n, line in enumerate(text, 2) if line.strip()]
    except OSError:
        return None  # the table reader says why
    years = range(int(span[1]), int(span[2]) + 1)
    for year, (number, cells) in zip(years, rows, strict=False):
        if len(cells) != 13 or cells[0] != str(year):
            raise InputError(f"{path}, row {number}: should be {year} and 12 values. Correct it.")
    if len(rows) <= len(years) or len(rows[len(years)][1]) != 1:
        raise InputError(
            f"{path}: should have a row for each of {span[1]} to {span[2]}, and then one with the "
            "missing-value code. Download it again."
        )
    numbers, body = zip(*rows[: len(years)], strict=True)
    frame = pd.DataFrame(body, numbers, ["year", *map(str, range(1, 13))], dtype=object)
    return Table(frame, str(path), [*missing, *rows[len(years)][1]], ".")


def _from_table(
    table: Table,
    name: str,
    time: str | None = None,
    month: str | None = None,
    columns: Sequence[str] | None = None,
    day_first: bool | None = None,
    monthly: bool = False,
) -> xr.DataArray:
    time = time or next(filter(table.has, TIME_NAMES), None)
    if time is None:
        headers = listing(table.cells.columns, limit=12)
        raise InputError(f"{table.source}: set `time` to its column of dates. It has {headers}.")
    if header_key(time) == "year" and table.has("month"):
        month = month or "month"
    taken = {header_key(header) for header in (time, month, *TIME_NAMES, "month", "day") if header}
    others = [as_text(header) for header in table.cells.columns if header_key(header) not in taken]
    by_month = [header for header in others if month_in(header)]
    if not month and len(by_month) == 12:
        if unused := [header for header in others if header not in by_month]:
            log.warning("%s: these columns are not months, so not read: %s", table.source, unused)
        table = table.melt(by_month, [time], key="month", value=name)
        month, columns = "month", [name]
    columns = columns or others
    if not columns:
        raise InputError(f"{table.source}: has no column of values. Add one for each index.")

    problems, values = Problems(), {}
    with problems.gather():
        dates, precision = read_dates(table, time, month, day_first)
        table.reject(pd.Index(dates).duplicated(), time, "is a repeated time", "Keep one row.")
    for column in columns:
        with problems.gather():
            values[column] = _values(table, column)
    problems.raise_any()

    index = pd.DatetimeIndex(dates)
    months = month_number(index.year.to_numpy(), index.month.to_numpy())
    frame = pd.DataFrame(values, months).iloc[np.argsort(dates)].groupby(level=0).mean()
    if len(frame) < len(months):
        log.warning("%s: is finer than monthly, so it was averaged by month.", table.source)
    span = {"year": 12, "quarter": 3}.get(precision) or int(np.gcd.reduce(np.diff(frame.index)))
    if span > 1 and monthly:
        raise InputError(f"{table.source}: has a value every {span} months. Give one for each.")
    if span > 1:
        # A value that sums up a period is not known until that period ends.
        log.warning(
            "%s: has a value every %d months. Each stands from the last month of its period until "
            "the next is known.",
            table.source,
            span,
        )
        frame = pd.concat(frame.set_axis(frame.index + span - 1 + n) for n in range(span))
    frame = frame.reindex(range(frame.index.min(), frame.index.max() + 1))
    coords = {"time": month_starts(frame.index.to_numpy()), "index": np.array(columns, dtype=str)}
    return xr.DataArray(frame.to_numpy(), coords, ("time", "index"), "indices")


def _values(table: Table, column: str) -> np.ndarray:
    values = table.numbers(column)
    if not (np.isfinite(values) & ~np.isin(values, SUSPECT_CODES)).any():
        raise InputError(f"{table.source}: column '{column}' holds no values. Leave it out.")
    table.reject_codes(values, column)
    return values
