"""A user's table under a formula: its columns as a data frame, and that frame in a saved fit."""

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

type Levels = Mapping[str, pd.Index]

AXES = ("x", "y", "lon", "lat")
FILL_IN = "Fill it in, or remove the row."


def formula_column(table: Table, name: str, levels: Levels | None) -> Any:
    """Numbers or categories. `levels` are those of the fitted rows, or None for those rows."""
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


def checked_column(table: Table, name: str, levels: Levels | None) -> Any:
    """`formula_column`, refusing a number that looks like a code for a missing one."""
    values = formula_column(table, name, levels)
    if values.dtype.kind == "f":
        table.reject_codes(values, name)
    return values


def read_positions(table: Table, roles: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """By column, for those of `AXES` that have one."""
    found = {}
    for role in filter(roles.__contains__, AXES):
        name, limit = roles[role], {"lon": 360, "lat": 90}.get(role, np.inf)
        found[name] = values = table.numbers(name)
        table.reject(np.isnan(values), name, "is missing", "Fill it in.")
        table.reject(abs(values) > limit, name, "is not in degrees", "Correct it, or use x and y.")
    return found


def id_order(ids: np.ndarray) -> np.ndarray:
    """A fixed order for ids, by length first, so that numbers sort as numbers."""
    return np.lexsort([ids, np.char.str_len(ids)])


def levels_in(frame: pd.DataFrame) -> Levels:
    return {str(name): one.cat.categories for name, one in frame.items() if one.dtype == "category"}


def to_dataset(frame: pd.DataFrame, roles: Mapping[str, Any]) -> xr.Dataset:
    """The columns' own names may not be legal in NetCDF, so they are numbered."""
    variables = {}
    for number, (name, column) in enumerate(frame.items()):
        attrs = {"column": name}
        if column.dtype.kind != "f":
            coded = column.astype("category").cat
            column, attrs["levels"] = coded.codes, json.dumps(list(coded.categories))
        variables[f"column_{number}"] = "row", column.to_numpy(), attrs
    return xr.Dataset(variables, attrs={"roles": json.dumps(roles)})


def as_table(rows: Any, name: str = "observations") -> tuple[Table, dict[str, str]]:
    """A table from any form that is accepted, with the roles that a saved one carries."""
    roles = {}
    if isinstance(rows, xr.Dataset) and "roles" in rows.attrs:
        roles = json.loads(rows.attrs["roles"])
        rows = pd.DataFrame(
            {
                one.attrs["column"]: pd.Categorical.from_codes(
                    one.values, json.loads(one.attrs["levels"])
                )
                if "levels" in one.attrs
                else one.values
                for one in rows.values()
            }
        )
    if isinstance(rows, pd.DataFrame):
        flags = dict.fromkeys(rows.select_dtypes("bool").columns, float)
        rows = Table.from_frame(rows.astype(flags), name)
    if not isinstance(rows, Table):
        raise InputError(f"{name}: should be a pandas DataFrame, or what `read_table` returns.")
    return rows, roles
