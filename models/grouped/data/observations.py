"""Checks a table of observations, and turns it into design matrices by group."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import get_args

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.tables.formulas import Design, Formula
from envbayes.data.tables.frames import Column, Levels, formula_column, levels_in
from envbayes.data.tables.tables import Table
from envbayes.inference.core.graphs import digest
from envbayes.inference.distributions.families import get_family
from envbayes.inference.distributions.family import Family
from envbayes.models.grouped.options import FamilyName, GroupedColumns

MAX_COUNT = 2**31 - 1


@dataclass(frozen=True)
class Rows:
    """Some observations, as a regression takes them.

    Attributes
    ----------
    frame
        The user's columns that the model uses.
    design
        The design matrix, (n_rows, n_terms).
    offset
        The sum of all offsets, the log of the exposure included.
    known
        Each row's trials or standard error, or else one.
    response
        The response. It is NaN in rows to predict.
    """

    frame: pd.DataFrame
    design: np.ndarray
    offset: np.ndarray
    known: np.ndarray
    response: np.ndarray

    @cached_property
    def key(self) -> str:
        """A digest of the arrays, which is part of a group's key in a store."""
        return digest(*self.arrays)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The design, offset, known values and response."""
        return self.design, self.offset, self.known, self.response

    def take(self, index: np.ndarray) -> Rows:
        """The rows at some positions."""
        return Rows(self.frame.iloc[index], *(array[index] for array in self.arrays))

    def in_order(self) -> Rows:
        """The rows sorted by their values, so that the order of a file changes no result."""
        return self.take(np.lexsort([self.response, self.known, self.offset, *self.design.T[::-1]]))

    @staticmethod
    def join(parts: Iterable[Rows]) -> Rows:
        """The rows of several parts, one after another."""
        parts = list(parts)
        arrays = map(np.concatenate, zip(*(part.arrays for part in parts), strict=True))
        return Rows(pd.concat([part.frame for part in parts]), *arrays)


type Groups = Mapping[str, Rows]  # in the natural order of their names


@dataclass(frozen=True)
class RowReader:
    """Reads further tables with the columns, categories and terms of the fitted one.

    Attributes
    ----------
    roles, formula, family
        The model's column roles, formula and family.
    levels, design
        The fitted rows' categories, and the builder of design matrices that follows from them.
    """

    roles: GroupedColumns
    formula: Formula
    family: Family
    levels: Levels
    design: Design

    def observations(self, table: Table) -> tuple[Groups, list[str]]:
        """Further observations by group, with notes on any rows that are left out."""
        table, notes = _drop_blank_responses(table, self.roles)
        frame = _read_frame(table, self.roles, self.formula, self.family, self.levels, True)
        _reject_codes(table, frame, self.roles, self.family)
        return self.by_group(frame, table.source), notes

    def covariates(self, table: Table) -> Rows:
        """Rows to predict. They need no response, and without a group they are a new group's."""
        frame = _read_frame(table, self.roles, self.formula, self.family, self.levels, False)
        return self._rows(frame, table.source)

    def by_group(self, frame: pd.DataFrame, source: str) -> Groups:
        """Split checked columns into each group's rows. `source` names them in errors."""
        rows = self._rows(frame, source)
        members = frame.groupby(self.roles.group).indices
        return _by_name({str(name): rows.take(index).in_order() for name, index in members.items()})

    def _rows(self, frame: pd.DataFrame, source: str) -> Rows:
        def column(name: str | None, default: float) -> np.ndarray:
            return frame[name].to_numpy() if name in frame else np.full(len(frame), default)

        roles = self.roles
        design, offset = self.design(frame, source)
        offset = offset + column(roles.offset, 0.0) + np.log(column(roles.exposure, 1.0))
        known = column(roles.trials or roles.standard_error, 1.0)
        return Rows(frame, design, offset, known, column(roles.response, np.nan))


def read_groups(
    table: Table, roles: GroupedColumns, formula: Formula, family: Family, is_saved: bool
) -> tuple[RowReader, Groups, list[str]]:
    """Read the table to fit. Returns a reader of further tables, the groups, and any notes."""
    _check_roles(roles, formula, family)
    table, notes = _drop_blank_responses(table, roles)
    frame = _read_frame(table, roles, formula, family, None, True)
    if not is_saved:  # saved rows stay as they were fitted
        _reject_codes(table, frame, roles, family)
    reader = RowReader(roles, formula, family, levels_in(frame), Design(formula, frame))
    return reader, reader.by_group(frame, table.source), notes


def merge_groups(groups: Groups, batch: Groups) -> Groups:
    """The groups with a batch of further rows, of known groups or new ones."""
    merged = dict(groups)
    for name, rows in batch.items():
        merged[name] = Rows.join([groups[name], rows]).in_order() if name in groups else rows
    return _by_name(merged)


def takes_role(family: Family, role: str) -> bool:
    """Whether a family can use a column in that role."""
    restricted = {
        "trials": "trials" in family.parameters,
        "exposure": family.link == "log",
        "standard_error": "sd" in family.parameters,
    }
    return restricted.get(role, True)


def _check_roles(roles: GroupedColumns, formula: Formula, family: Family) -> None:
    problems = Problems()
    for role in roles.named():
        if not takes_role(family, role):
            offered = get_args(FamilyName.__value__)
            names = [name for name in offered if takes_role(get_family(name), role)]
            problems.add(
                f"{role}: is only for the {' or '.join(names)} family, but `family` "
                f"is {family.name}. Change one."
            )
    if roles.response.casefold() in map(str.casefold, formula.columns):
        problems.add(f"options.formula: uses the response, '{roles.response}'. Remove it.")
    problems.raise_any()


def _drop_blank_responses(table: Table, roles: GroupedColumns) -> tuple[Table, list[str]]:
    blank = np.isnan(table.numbers(roles.response))
    if blank.all():
        raise InputError(f"{table.source}: has no value of '{roles.response}'. Add some.")
    if not blank.any():
        return table, []
    note = f"Rows with no response are left out: {listing(table.cells.index[blank])}."
    names = table.words(roles.group)
    if lost := sorted(set(names[blank]) - set(names[~blank]) - {""}):
        note += f" That is all of {listing(lost)}."
    return replace(table, cells=table.cells[~blank]), [note]


def _read_frame(
    table: Table,
    roles: GroupedColumns,
    formula: Formula,
    family: Family,
    levels: Levels | None,
    observed: bool,
) -> pd.DataFrame:
    """The checked columns. Rows that are not `observed` need no response, group or trials."""
    columns: dict[str, Column] = {}
    problems = Problems()
    for role, name in roles.named().items():
        is_optional = role in ("group", "trials") and not table.has(name)
        if not observed and (role == "response" or is_optional):
            continue
        with problems.gather():
            if role == "group":
                columns[name] = table.text(name)
            else:
                columns[name] = _read_numbers(table, role, name, family)
    for name in formula.columns:
        with problems.gather():
            if name == roles.group:
                raise InputError(
                    f"options.formula: uses the group, '{name}'. Remove it: each has its own "
                    "terms already."
                )
            columns[name] = formula_column(table, name, levels)
    problems.raise_any()
    frame = pd.DataFrame(columns, table.cells.index)
    if observed and "trials" in family.parameters:
        _check_successes(table, frame, roles)
    return frame


def _read_numbers(table: Table, role: str, name: str, family: Family) -> np.ndarray:
    values = table.numbers(name)
    table.reject(np.isnan(values), name, "is missing", "Fill it in, or remove the row.")
    if role == "trials" or (role == "response" and family.discrete):
        bad = (values < 0) | (values % 1 != 0) | (values > MAX_COUNT)
        fix = "Correct it, list it under `missing`, or choose another family."
        table.reject(bad, name, "is not a count", fix)
    elif role in ("exposure", "standard_error"):
        table.reject(values <= 0, name, "is not above zero", "Correct it, or remove the row.")
    return values


def _reject_codes(table: Table, frame: pd.DataFrame, roles: GroupedColumns, family: Family) -> None:
    """Refuse an outlying code such as -999, but not among counts, where 999 may well be real."""
    counts = (roles.response, roles.trials) if family.discrete else ()
    for name, values in frame.select_dtypes(float).items():
        if name not in counts:
            table.reject_codes(values.to_numpy(), str(name))


def _check_successes(table: Table, frame: pd.DataFrame, roles: GroupedColumns) -> None:
    successes = frame[roles.response].to_numpy()
    if roles.trials:
        too_many = successes > frame[roles.trials].to_numpy()
        table.reject(too_many, roles.response, "is more than the row's trials", "Correct it.")
    else:
        fix = "Name the column of trials by `trials`."
        table.reject(successes > 1, roles.response, "is not 0 or 1", fix)


def _by_name(groups: Groups) -> Groups:
    """The groups in natural order, where "site 2" comes before "site 10"."""

    def natural(name: str) -> tuple[list[int | str], str]:
        parts = re.split(r"([0-9]{1,100})", name)  # the odd parts are numbers
        return [int(part) if n % 2 else part for n, part in enumerate(parts)], name

    return {name: groups[name] for name in sorted(groups, key=natural)}
