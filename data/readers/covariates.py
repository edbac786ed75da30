"""Covariates that describe sites or their surveys, and their design matrix."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.tables.cells import as_text, header_key
from envbayes.data.tables.tables import MISSING, Table, matches, read_table
from envbayes.data.time.dates import read_dates


def read_covariates(
    file: str | Path,
    *,
    site: str = "site",
    time: str | None = None,
    columns: Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str | float] = (),
) -> xr.Dataset:
    """Read a table of covariates by site, or by site and time.

    A column of numbers is numeric, and a column of words is categorical. A site may have several
    rows if they agree, so a file of counts can serve.

    Parameters
    ----------
    file
        A CSV (plain or gzip), Excel or Parquet file.
    site
        The column of site ids. With `time`, a table that has no column "site" serves every site.
    time
        The column of years or dates, for covariates that change.
    columns
        The covariates to read. By default, every other column.
    sheet, encoding, delimiter, decimal, missing
        How the file is written, where its content leaves that in doubt. See `read_table`.

    Returns
    -------
    xarray.Dataset
        A variable for each covariate, over `site`. With `time` they are over the table's rows,
        whose `site` and `time` are coordinates.

    Raises
    ------
    InputError
        If a value is missing, or a site's rows disagree.

    Examples
    --------
    >>> covariates = eb.read_covariates("sites.csv", columns=["wetland", "soil"])
    """
    table = read_table(
        file,
        [time or site, *(columns or ())],
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        missing=missing,
    )
    if time:
        return _by_time(table, site, time, columns)
    return _from_table(table, site, columns)


def as_covariates(covariates: pd.DataFrame | xr.Dataset, may_change: bool = False) -> xr.Dataset:
    """Check covariates that are held in memory.

    Parameters
    ----------
    covariates
        A dataset, or a data frame with the sites as its index or in a column `site`.
    may_change
        Whether they may change with time, which a column `time` or `year` then gives.

    Returns
    -------
    xarray.Dataset
        The form that `read_covariates` returns.
    """
    if isinstance(covariates, xr.Dataset):
        if "row" in covariates.dims and not may_change:
            raise InputError("covariates: this model takes one value a site. Leave out `time`.")
        covariates = covariates.to_dataframe()
        if covariates.index.name == "row":
            covariates = covariates.reset_index(drop=True)
    if not isinstance(covariates, pd.DataFrame):
        raise InputError("covariates: should be a pandas DataFrame, with a row for each site.")
    table = Table.from_frame(covariates, "covariates")
    time = next((name for name in ("time", "year") if table.has(name)), None)
    if may_change and time:
        return _by_time(table, "site", time, None)
    if not table.has("site"):
        table = Table.from_frame(covariates.rename_axis("site"), "covariates")
    return _from_table(table, "site", None)


def design_matrix(covariates: xr.Dataset, sites: np.ndarray) -> pd.DataFrame:
    """Build a centred design matrix from covariates.

    Parameters
    ----------
    covariates
        The result of `read_covariates`.
    sites
        The ids of the sites, one for each row.

    Returns
    -------
    pandas.DataFrame
        Each number as `(x - mean) / sd`, and a centred indicator for each category but the first.

    Raises
    ------
    InputError
        If a site has no covariates, or a covariate is constant.
    """
    absent = np.setdiff1d(sites, covariates.site)
    if len(absent):
        raise InputError(f"covariates: lack the sites {listing(absent)}. Add a row for each.")
    frame = covariates.sel(site=sites).to_dataframe()
    constant = frame.columns[frame.nunique() < 2]
    if len(constant):
        raise InputError(
            f"covariates: {listing(constant)} is the same at every site. Leave it out."
        )
    numbers = frame.select_dtypes("number")
    frame[numbers.columns] = numbers / numbers.std()
    design = pd.get_dummies(frame, prefix_sep=": ", drop_first=True, dtype=float)
    return design - design.mean()


def covariate(table: Table, name: str, fix: str) -> np.ndarray:
    """Read a column as numbers or else as category names. `fix` is the advice for a missing one."""
    table.reject(missing_cells(table, name), name, "is missing", fix)
    if not pd.api.types.is_any_real_numeric_dtype(table.column(name)):
        cells = pd.Series(table.words(name))
        # In a column of mostly numbers a word is a typo, which `numbers` then points at.
        if matches(cells, r"[-+\u2212\d.,eE' \u00a0\u202f]*\d").mean() <= 0.5:
            return cells.to_numpy(dtype=str)
    numbers = table.numbers(name)
    table.reject(np.isnan(numbers), name, "is missing", fix)
    return numbers


def missing_cells(table: Table, name: str) -> np.ndarray:
    """Where a column of numbers or of category names is blank, or holds a code for that."""
    if pd.api.types.is_any_real_numeric_dtype(table.column(name)):
        return np.isnan(table.numbers(name))
    codes = MISSING - {"none"} | {header_key(code) for code in table.missing}
    return pd.Series(table.words(name)).str.casefold().isin(codes).to_numpy()


def _by_time(table: Table, site: str, time: str, columns: Sequence[str] | None) -> xr.Dataset:
    dates, precision = read_dates(table, time, None, None)
    coords = {"time": table.years(time) if precision == "year" else dates.astype("datetime64[s]")}
    if site != "site" or table.has(site):
        coords["site"] = np.array(table.text(site), dtype=str)
    values, problems = {}, Problems()
    for name in columns or _other_columns(table, site, time):
        with problems.gather():
            values[name] = "row", covariate(table, name, "Fill it in, or leave the column out.")
    problems.raise_any()
    if not values:
        raise InputError(f"{table.source}: has no covariates. Add a column for each.")
    return xr.Dataset(values, {name: ("row", labels) for name, labels in coords.items()})


def _other_columns(table: Table, *roles: str) -> list[str]:
    taken = set(map(header_key, roles))
    return [as_text(header) for header in table.cells.columns if header_key(header) not in taken]


def _from_table(table: Table, site: str, columns: Sequence[str] | None) -> xr.Dataset:
    sites, values, problems = table.text(site), {}, Problems()
    for name in columns or _other_columns(table, site):
        with problems.gather():
            column = covariate(table, name, "Fill it in, or leave the column out.")
            values[name] = table.by_site(sites, column, name)
    problems.raise_any()
    if not values:
        raise InputError(f"{table.source}: has no covariates. Add a column for each.")
    ids = next(iter(values.values())).index.to_numpy(dtype=str)
    return xr.Dataset(
        {name: ("site", np.array(list(by_site))) for name, by_site in values.items()}, {"site": ids}
    )
