"""A grouped table: checked, turned into design matrices, and split by group."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.tables.formulas import Design, Formula
from envbayes.data.tables.frames import Levels, formula_column, levels_in, to_dataset
from envbayes.data.tables.tables import Table
from envbayes.inference.core.graphs import digest
from envbayes.inference.distributions.families import get_family
from envbayes.inference.distributions.family import Family
from envbayes.models.grouped.options import FamilyName, Roles

MAX_COUNT = 2**31 - 1


@dataclass(frozen=True)
class Rows:
    """Some observations. `frame` has the user's columns; `known` the trials or standard errors."""

    frame: pd.DataFrame
    design: np.ndarray
    offset: np.ndarray
    known: np.ndarray
    response: np.ndarray

    @cached_property
    def key(self) -> str:
        return digest(*self.arrays)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.design, self.offset, self.known, self.response

    def take(self, at: np.ndarray) -> Rows:
        return Rows(self.frame.iloc[at], *(array[at] for array in self.arrays))

    def in_order(self) -> Rows:
        """Sorted by their values, so that the order of a file's rows changes no result."""
        return self.take(np.lexsort([self.response, self.known, self.offset, *self.design.T[::-1]]))

    @staticmethod
    def join(parts: Iterable[Rows]) -> Rows:
        parts = list(parts)
        arrays = map(np.concatenate, zip(*(part.arrays for part in parts), strict=True))
        return Rows(pd.concat([part.frame for part in parts]), *arrays)


class Observations:
    """`groups` has each group's rows, in the natural order of their names."""

    def __init__(self, table: Table, roles: Roles, formula: str, family: FamilyName) -> None:
        self.roles, self.formula, self.family = roles, Formula(formula), get_family(family)
        problems = Problems()
        for role in roles.named():
            if not _takes(self.family, role):
                offered = get_args(FamilyName.__value__)
                names = [name for name in offered if _takes(get_family(name), role)]
                problems.add(
                    f"{role}: is only for the {' or '.join(names)} family, but `family` "
                    f"is {family}. Change one."
                )
        if roles.response.casefold() in map(str.casefold, self.formula.columns):
            problems.add(f"options.formula: uses the response, '{roles.response}'. Remove it.")
        problems.raise_any()
        self.levels: Levels | None = None
        self.notes: list[str] = []
        frame = self._frame(self._answered(table), response=True)
        self.levels = levels_in(frame)
        self.design = Design(self.formula, frame)
        self.groups = self._split(self._rows(frame, table.source))

    def batch(self, table: Table) -> dict[str, Rows]:
        """Further observations, by group."""
        return self._split(self._rows(self._frame(self._answered(table), True), table.source))

    def covariates(self, table: Table) -> Rows:
        """Rows to predict. They need no response, and without a group they are a new one's."""
        return self._rows(self._frame(table, response=False), table.source)

    def extend(self, batch: Mapping[str, Rows]) -> None:
        merged = {
            name: Rows.join([self.groups[name], rows]).in_order() if name in self.groups else rows
            for name, rows in batch.items()
        }
        self.groups = _by_name(self.groups | merged)

    def to_dataset(self) -> xr.Dataset:
        frame = pd.concat([rows.frame for rows in self.groups.values()])
        return to_dataset(frame, self.roles.named())

    def _answered(self, table: Table) -> Table:
        """The table without the rows that have no response."""
        blank = np.isnan(table.numbers(self.roles.response))
        if blank.all():
            raise InputError(f"{table.source}: has no value of '{self.roles.response}'. Add some.")
        if not blank.any():
            return table
        note = f"Rows with no response are left out: {listing(table.cells.index[blank])}."
        names = table.words(self.roles.group)
        if lost := sorted(set(names[blank]) - set(names[~blank]) - {""}):
            note += f" That is all of {listing(lost)}."
        self.notes = [*self.notes, note]
        return replace(table, cells=table.cells[~blank])

    def _frame(self, table: Table, response: bool) -> pd.DataFrame:
        columns, problems = {}, Problems()
        for role, name in self.roles.named().items():
            optional = role in ("group", "trials") and not table.has(name)
            if response or not (role == "response" or optional):
                with problems.gather():
                    columns[name] = (
                        table.text(name) if role == "group" else self._numbers(table, role, name)
                    )
        for name in self.formula.columns:
            with problems.gather():
                if name == self.roles.group:
                    raise InputError(
                        f"options.formula: uses the group, '{name}'. Remove it: each has its own "
                        "terms already."
                    )
                columns[name] = formula_column(table, name, self.levels)
        problems.raise_any()
        if response and "trials" in self.family.parameters:
            most = columns[self.roles.trials] if self.roles.trials else 1
            cause = "is more than the row's trials" if self.roles.trials else "is not 0 or 1"
            fix = "Correct it." if self.roles.trials else "Name the column of trials by `trials`."
            table.reject(columns[self.roles.response] > most, self.roles.response, cause, fix)
        return pd.DataFrame(columns, table.cells.index)

    def _numbers(self, table: Table, role: str, name: str) -> np.ndarray:
        values = table.numbers(name)
        table.reject(np.isnan(values), name, "is missing", "Fill it in, or remove the row.")
        if role == "trials" or (role == "response" and self.family.discrete):
            bad = (values < 0) | (values % 1 != 0) | (values > MAX_COUNT)
            fix = "Correct it, list it under `missing`, or choose another family."
            table.reject(bad, name, "is not a count", fix)
        elif role in ("exposure", "standard_error"):
            table.reject(values <= 0, name, "is not above zero", "Correct it, or remove the row.")
        return values

    def _rows(self, frame: pd.DataFrame, source: str) -> Rows:
        def column(name: str | None, otherwise: float) -> np.ndarray:
            return frame[name].to_numpy() if name in frame else np.full(len(frame), otherwise)

        roles, (design, offset) = self.roles, self.design(frame, source)
        offset = offset + column(roles.offset, 0.0) + np.log(column(roles.exposure, 1.0))
        known = column(roles.trials or roles.standard_error, 1.0)
        return Rows(frame, design, offset, known, column(roles.response, np.nan))

    def _split(self, rows: Rows) -> dict[str, Rows]:
        members = rows.frame.groupby(self.roles.group).indices
        return _by_name({str(name): rows.take(at).in_order() for name, at in members.items()})


def _takes(family: Family, role: str) -> bool:
    """Whether the family can use a column in that role."""
    restricted = {
        "trials": "trials" in family.parameters,
        "exposure": family.link == "log",
        "standard_error": "sd" in family.parameters,
    }
    return restricted.get(role, True)


def _by_name(groups: Mapping[str, Rows]) -> dict[str, Rows]:
    def natural(name: str) -> tuple[list[Any], str]:
        parts = re.split(r"([0-9]{1,100})", name)
        return [int(part) if n % 2 else part for n, part in enumerate(parts)], name

    return {name: groups[name] for name in sorted(groups, key=natural)}
