"""Covariates that describe sites, and their design matrix."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.tables.cells import as_text, header_key
from envbayes.data.tables.tables import MISSING, Table, matches, read_table


def read_covariates(
    file: str | Path,
    *,
    site: str = "site",
    columns: Sequence[str] | None = None,
    **file_format: Any,
) -> xr.Dataset:
    """Read a table of sites. A column of numbers stays one, and a column of words is a category.

    `columns` picks some columns. A site may have several rows, if they agree.
    """
    return _from_table(read_table(file, [site, *(columns or ())], **file_format), site, columns)


def as_covariates(covariates: pd.DataFrame | xr.Dataset) -> xr.Dataset:
    """Check covariates held in memory, with sites as the index or in a column `site`."""
    if isinstance(covariates, xr.Dataset):
        covariates = covariates.to_dataframe()
    if not isinstance(covariates, pd.DataFrame):
        raise InputError("covariates: should be a pandas DataFrame, with a row for each site.")
    table = Table.from_frame(covariates, "covariates")
    if not table.has("site"):
        table = Table.from_frame(covariates.rename_axis("site"), "covariates")
    return _from_table(table, "site", None)


def design_matrix(covariates: xr.Dataset, sites: np.ndarray) -> pd.DataFrame:
    """Numbers in standard units, and a centred indicator for each category but the first."""
    if len(absent := np.setdiff1d(sites, covariates.site)):
        raise InputError(f"covariates: lack the sites {listing(absent)}. Add a row for each.")
    frame = covariates.sel(site=sites).to_dataframe()
    if len(same := frame.columns[frame.nunique() < 2]):
        raise InputError(f"covariates: {listing(same)} is the same at every site. Leave it out.")
    numbers = frame.select_dtypes("number")
    frame[numbers.columns] = numbers / numbers.std()
    design = pd.get_dummies(frame, prefix_sep=": ", drop_first=True, dtype=float)
    return design - design.mean()


def covariate(table: Table, name: str, fix: str) -> np.ndarray:
    """A column with no gaps, as numbers or else as the names of categories."""
    if not pd.api.types.is_any_real_numeric_dtype(table.column(name)):
        cells = pd.Series(table.words(name))
        # Mostly numbers means that any word is a slip, which `numbers` then points at.
        codes = MISSING - {"none"} | {header_key(code) for code in table.missing}
        table.reject(cells.str.casefold().isin(codes), name, "is missing", fix)
        if matches(cells, r"[-+\u2212\d.,eE' \u00a0\u202f]*\d").mean() <= 0.5:
            return cells.to_numpy(dtype=str)
    numbers = table.numbers(name)
    table.reject(np.isnan(numbers), name, "is missing", fix)
    return numbers


def _from_table(table: Table, site: str, columns: Sequence[str] | None) -> xr.Dataset:
    sites, values, problems = table.text(site), {}, Problems()
    others = [as_text(one) for one in table.cells.columns if header_key(one) != header_key(site)]
    for name in columns or others:
        with problems.gather():
            column = covariate(table, name, "Fill it in, or leave the column out.")
            values[name] = table.by_site(sites, column, name)
    problems.raise_any()
    if not values:
        raise InputError(f"{table.source}: has no covariates. Add a column for each.")
    ids = next(iter(values.values())).index.to_numpy(dtype=str)
    return xr.Dataset(
        {name: ("site", np.array(list(v))) for name, v in values.items()}, {"site": ids}
    )
