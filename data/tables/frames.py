"""The columns that a formula uses: read from a table, and stored in a saved fit."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, listing
from envbayes.data.readers.covariates import covariate
from envbayes.data.tables.cells import as_text
from envbayes.data.tables.tables import Table

type Levels = Mapping[str, pd.Index]  # the categories of each categorical column
type Column = np.ndarray | pd.Categorical

AXES = ("x", "y", "lon", "lat")
FILL_IN = "Fill it in, or remove the row."


def formula_column(table: Table, name: str, levels: Levels | None) -> Column:
    """Read a column as numbers or as categories.

    Parameters
    ----------
    table
        The table to read from.
    name
        The column's header.
    levels
        For new rows, the categories of the fitted rows. None for the fitted rows themselves.

    Returns
    -------
    numpy.ndarray or pandas.Categorical
        One value for each row.

    Raises
    ------
    InputError
        If a value is missing, or is a category that is not in `levels`.
    """
    column = table.column(name)
    if levels and name in levels:
        words, known = table.words(name), levels[name]
        table.reject(
            ~pd.Series(words).isin(known),
            name,
            "is a category that the model has no term for",
            f"Use one of {listing(known)}, or fit all the data anew.",
        )
        return pd.Categorical(words, known)
    if column.dtype == "category" and levels is None:
        # Its order decides which level the others are measured from.
        table.reject(column.isna(), name, "is missing", FILL_IN)
        used = column.cat.remove_unused_categories().cat.categories
        return pd.Categorical(table.words(name), list(dict.fromkeys(map(as_text, used))))
    values = covariate(table, name, FILL_IN)
    if values.dtype.kind == "f":
        return values
    return pd.Categorical(values) if levels is None else table.numbers(name)


def checked_column(table: Table, name: str, levels: Levels | None) -> Column:
    """Read a column as `formula_column` does, and refuse an outlying code such as -999."""
    values = formula_column(table, name, levels)
    if values.dtype.kind == "f":
        table.reject_codes(values, name)
    return values


def read_positions(table: Table, roles: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Read the coordinates of those roles in `AXES` that have a column.

    Parameters
    ----------
    table
        The table to read from.
    roles
        The column of each role.

    Returns
    -------
    dict
        The coordinates, by column name.

    Raises
    ------
    InputError
        If a coordinate is missing, or a longitude or latitude is not in degrees.
    """
    positions = {}
    for role in AXES:
        if role not in roles:
            continue
        name, limit = roles[role], {"lon": 360, "lat": 90}.get(role, np.inf)
        positions[name] = values = table.numbers(name)
        table.reject(np.isnan(values), name, "is missing", "Fill it in.")
        table.reject(abs(values) > limit, name, "is not in degrees", "Correct it, or use x and y.")
    return positions


def id_order(ids: np.ndarray) -> np.ndarray:
    """Return the indices that sort ids by length and then by text, so that 2 comes before 10."""
    return np.lexsort([ids, np.char.str_len(ids)])


def levels_in(frame: pd.DataFrame) -> Levels:
    """Return the categories of each of a frame's categorical columns."""
    return {
        str(name): column.cat.categories
        for name, column in frame.items()
        if column.dtype == "category"
    }


def to_dataset(frame: pd.DataFrame, roles: Mapping[str, Any]) -> xr.Dataset:
    """Encode a data frame and its columns' roles for NetCDF. `as_table` reads them back.

    The variables are numbered, since a column's name may not be legal in NetCDF.
    """
    variables = {}
    for number, (name, column) in enumerate(frame.items()):
        attrs = {"column": name}
        if column.dtype.kind != "f":
            coded = column.astype("category").cat
            column, attrs["levels"] = coded.codes, json.dumps(list(coded.categories))
        variables[f"column_{number}"] = "row", column.to_numpy(), attrs
    return xr.Dataset(variables, attrs={"roles": json.dumps(roles)})


def _decode_column(variable: xr.DataArray) -> Column:
    if "levels" not in variable.attrs:
        return variable.values
    return pd.Categorical.from_codes(variable.values, json.loads(variable.attrs["levels"]))


def as_table(
    rows: Table | pd.DataFrame | xr.Dataset, name: str = "observations"
) -> tuple[Table, dict[str, str]]:
    """Convert any accepted form of a table to a `Table`.

    Parameters
    ----------
    rows
        A table, a data frame, or a dataset from `to_dataset`.
    name
        What to call the data in messages.

    Returns
    -------
    table : Table
        The rows. A data frame's Boolean columns become 0 and 1.
    roles : dict
        The roles that were saved with a dataset, or else none.
    """
    roles = {}
    if isinstance(rows, xr.Dataset) and "roles" in rows.attrs:
        roles = json.loads(rows.attrs["roles"])
        rows = pd.DataFrame(
            {saved.attrs["column"]: _decode_column(saved) for saved in rows.values()}
        )
    if isinstance(rows, pd.DataFrame):
        flags = dict.fromkeys(rows.select_dtypes("bool").columns, float)
        rows = Table.from_frame(rows.astype(flags), name)
    if not isinstance(rows, Table):
        raise InputError(f"{name}: should be a pandas DataFrame, or what `read_table` returns.")
    return rows, roles
