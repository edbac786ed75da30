"""Reads an age-at-harvest table, long or wide, into counts by population, year and class."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, listing
from envbayes.data.tables.cells import as_text, header_key
from envbayes.data.tables.frames import as_table
from envbayes.data.tables.tables import AS_MISSING, TOTALS, Table, year_in
from envbayes.models.harvest.data.classes import names_an_age
from envbayes.models.harvest.options import Roles

RIVALS = ((("age",), ("ages",)),)
KEY, VALUE = "\0key", "\0value"  # a melted table's columns, named as no file could name one
SEASON = re.compile(r"([12]\d{3}) ?[-\u2013/] ?([12]\d{3})")
RESERVED = ("year", "age", "mean", "sd", "lower", "upper", "quantity", "measure", "first", "last")
SUSPECT_COUNTS = (999, 9999, 99999)


def as_harvest(given: Any, named: Mapping[str, Any], unaged: Sequence[str]) -> xr.Dataset:
    """`count` by (group, year, age), with NaN where it is not known, and `listed` likewise.

    The attributes hold the groups' columns, the reader's notes, and whether the ages are in order.
    """
    if isinstance(given, xr.Dataset) and "listed" in given:
        return given
    if isinstance(given, xr.DataArray):
        given, named = _from_array(given, named)
    if isinstance(given, pd.DataFrame) and given.index.name is None and _holds_years(given, named):
        given = given.rename_axis("year")
    table, notes = as_table(given, "harvest")[0], list[str]()
    roles = Roles.parse(named, "columns").find(table, RIVALS, skip=["ages"])
    groups = [*np.atleast_1d(roles.get("group", []))]
    if taken := [name for name in groups if name in RESERVED]:
        raise InputError(f"{table.source}: results have a column '{taken[0]}' too. Rename it.")
    table, (year, age, count), order = _lengthened(table, roles, groups, notes)
    table = _without_unaged(table, age, count, unaged, notes)
    if table.cells.empty:
        raise InputError(f"{table.source}: has no rows. Give a count for each year and class.")

    keys = pd.DataFrame({str(name): _labels(table, name, "a population") for name in groups})
    years, ages = _years(table, year), _labels(table, age, "an age class")
    labels = keys.agg(", ".join, axis=1).to_numpy() if groups else np.full(len(years), "")
    _reject_repeats(table, labels, years, ages, roles)
    # By name, so that the order of the rows decides nothing. Numbers sort as numbers.
    firsts = sorted(np.unique(labels, return_index=True)[1], key=lambda n: _sort_key(labels[n]))
    axes = {
        "group": labels[firsts],
        "year": np.unique(years),
        "age": [one for one in order if one in set(ages)] or pd.unique(ages),
    }
    where = zip(axes.values(), (labels, years, ages), strict=True)
    at = tuple(pd.Index(axis).get_indexer(values) for axis, values in where)
    counts = np.full([len(axis) for axis in axes.values()], np.nan)
    listed = np.zeros(counts.shape, np.int8)
    counts[at], listed[at] = _counts(table, count), 1
    attrs = {"populations": keys.iloc[firsts].to_dict("list") if groups else {}, "notes": notes}
    return xr.Dataset(
        {"count": (tuple(axes), counts), "listed": (tuple(axes), listed)},
        {name: np.asarray(axis, int if name == "year" else str) for name, axis in axes.items()},
        {name: json.dumps(value) for name, value in attrs.items()} | {"ordered": int(bool(order))},
    )


def _sort_key(label: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label), label


def _from_array(array: xr.DataArray, named: Mapping[str, Any]) -> tuple[pd.DataFrame, Any]:
    """Its ages are in order, and any further dimensions tell populations apart."""
    year, age = named.get("year", "year"), named.get("age", "age")
    if not {year, age} <= array.indexes.keys():
        raise InputError(f"harvest: needs the coordinates '{year}' and '{age}'. Name or add them.")
    frame = array.reset_coords(drop=True).to_dataframe("count").reset_index()
    frame[age] = pd.Categorical(frame[age], array[age].to_index().unique(), ordered=True)
    others = [str(dim) for dim in array.dims if dim not in (year, age)]
    return frame, {"year": year, "age": age, "count": "count", "group": others or None}


def _holds_years(frame: pd.DataFrame, named: Mapping[str, Any]) -> bool:
    has_column = header_key(named.get("year") or "year") in map(header_key, frame.columns)
    return not has_column and all(year_in(as_text(one)) for one in frame.index)


def _lengthened(
    table: Table, roles: Mapping[str, Any], groups: list[str], notes: list[str]
) -> tuple[Table, tuple[str, str, str], list[str]]:
    """A row for each count; its year, age and count columns; and the ages' order, if known."""
    year, age = roles.get("year"), roles.get("age")
    used = {header_key(name) for name in (year, age, *groups) if name}
    others = [as_text(name) for name in table.cells.columns if header_key(name) not in used]
    if age:
        column = table.column(age)
        ranked = column.dtype == "category" and column.cat.ordered
        order = [as_text(one) for one in column.cat.categories] if ranked else []
        if year and "count" in roles:
            return table, (year, age, roles["count"]), order
        chosen = [] if year else [name for name in others if _year_of(name)]
        keep, columns = [age, *groups], (KEY, age, VALUE)
    else:
        order = [*roles.get("ages", ())]
        chosen = order or [name for name in others if names_an_age(name)]
        keep, columns = [year, *groups], (str(year), KEY, VALUE)
    if not (chosen and keep[0]):
        raise InputError(
            f"{table.source}: its layout is not clear from the columns "
            f"{listing(table.cells.columns, 12)}. Name `year`, `age` and `count` for a long table, "
            "or `year` and `ages` for one with a column for each class."
        )
    left = [name for name in others if header_key(name) not in map(header_key, chosen)]
    if left and "ages" not in roles:
        # A class with a name, such as Fawn beside 1.5 and 2.5, would be lost among them.
        notes.append(f"Counts are read from {listing(chosen)}, and not from {listing(left, 20)}.")
    return table.melt(chosen, keep, KEY, VALUE), columns, order


def _without_unaged(
    table: Table, age: str, count: str, unaged: Sequence[str], notes: list[str]
) -> Table:
    left = pd.Series(table.words(age)).str.casefold().isin(map(header_key, unaged)).to_numpy()
    if not left.any():
        return table
    notes.append(f"{np.nansum(table.numbers(count)[left]):,.0f} unaged animals are left out.")
    headers = None if table.headers is None else table.headers[~left]
    return replace(table, cells=table.cells[~left], headers=headers)


def _labels(table: Table, name: str, what: str) -> np.ndarray:
    """Spellings that differ only in case are one label, written as it first appears."""
    text = pd.Series(table.text(name))
    if name != KEY:
        table.reject_totals(text.to_numpy(), name, what)
    elif len(totals := text[text.str.casefold().isin(TOTALS)]):
        raise InputError(f"{table.source}: '{totals.iloc[0]}' is no class. Take it out of `ages`.")
    return text.groupby(text.str.casefold()).transform("first").to_numpy()


def _year_of(text: str) -> int | None:
    """A season that spans New Year counts as the year in which it opens."""
    season = SEASON.fullmatch(text)
    return int(season[1]) if season and int(season[2]) == int(season[1]) + 1 else year_in(text)


def _years(table: Table, name: str) -> np.ndarray:
    text = table.words(name)
    table.reject_totals(text, name, "a year")
    years = pd.Series(text).map(_year_of)
    table.reject(years.isna(), name, "is not a year", "Write it as 2009, or a season as 2009-10.")
    return years.to_numpy(int)


def _counts(table: Table, name: str) -> np.ndarray:
    counts = table.numbers(name)
    table.reject(counts < 0, name, "is negative", AS_MISSING)
    fix = "Give the number of animals aged, not a share or an estimate of the whole harvest."
    table.reject(counts % 1 > 0, name, "is not a whole number", fix)
    suspect = np.isin(counts, SUSPECT_COUNTS)
    far = counts > 3 * np.nanmax(counts[~suspect], initial=0)
    table.reject(suspect & far, name, "looks like a missing code", AS_MISSING)
    return counts


def _reject_repeats(
    table: Table, labels: np.ndarray, years: np.ndarray, ages: np.ndarray, roles: Mapping[str, Any]
) -> None:
    cells = pd.DataFrame({"group": labels, "year": years, "age": ages})
    if (again := cells.duplicated().to_numpy()).any():
        first = cells[again].iloc[0]
        rows = table.cells.index[(cells == first).all(axis=1).to_numpy()]
        within = f" of {first.group}" if first.group else ""
        raise InputError(
            f"{table.source}, rows {listing(rows)}: the year {first.year} is given twice for class "
            f"'{first.age}'{within}. Remove one, or add them up; if they are different units or "
            f"sexes, name {'all ' if 'group' in roles else ''}those columns under `group`."
        )
