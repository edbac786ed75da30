"""A table of areas: checked, standardised over strata, and laid out by area and time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.tables.cells import as_text
from envbayes.data.tables.frames import AXES, checked_column, id_order, read_positions
from envbayes.data.tables.tables import Table
from envbayes.data.time.dates import read_dates

AMOUNTS = ("cases", "population", "controls", "expected")
CUTS = {"year": 4, "quarter": 7, "month": 7, "day": 10}  # of an ISO date
MIN_AREAS = 3


class Areas:
    """Arrays of (area, time), sorted by id and by time. Without times there is one.

    `expected` is as given or standardised, before any covariate. `frame` has each cell's
    covariates, and `given` the columns that were read.
    """

    def __init__(self, table: Table, roles: Mapping[str, Any], columns: Sequence[str]) -> None:
        self.source, self.roles, self.notes = table.source, dict(roles), list[str]()
        ids = table.text(roles["area"]).astype(str)
        table.reject_totals(ids, roles["area"], "an area")
        table = table.naming(ids, "area")
        self.given = given = self._read(table, columns)
        distinct = np.unique(ids)
        self.ids = distinct[id_order(distinct)]
        area = pd.Index(self.ids).get_indexer(ids)
        time, self.times = self._times(table)
        self.shape = len(self.ids), len(self.times)
        cell = area * len(self.times) + time
        strata = (
            given.groupby([*roles["strata"]]).ngroup().to_numpy() if "strata" in roles else 0 * cell
        )
        self._check_rows(table, cell, strata)

        def summed(values: np.ndarray) -> np.ndarray:
            return np.bincount(cell, values).reshape(self.shape)

        cases, people, expected = self._amounts(table, strata)
        self.cases, self.expected = summed(cases), summed(expected)
        self.population = None if people is None else summed(people)
        for name in columns:
            first = given[name].groupby(cell).transform("first")
            table.reject(
                first != given[name], name, "differs between strata", "Give them one value."
            )
        self.frame = given[[*columns]].iloc[np.unique(cell, return_index=True)[1]]
        axes = [roles[role] for role in AXES if role in roles]
        self.positions = [
            table.by_site(area, given[name].to_numpy(), name).to_numpy() for name in axes
        ]
        self.geographic = "lon" in roles
        self._remark()

    @property
    def timed(self) -> bool:
        return len(self.times) > 1

    def _read(self, table: Table, columns: Sequence[str]) -> pd.DataFrame:
        roles, problems = self.roles, Problems()
        values = {}
        for name in (roles["area"], *roles.get("strata", ()), *filter(None, [roles.get("time")])):
            with problems.gather():
                values[name] = table.text(name)
        for name in (roles[role] for role in AMOUNTS if role in roles):
            with problems.gather():
                values[name] = table.numbers(name)
                table.reject(np.isnan(values[name]), name, "is missing", "Fill it in.")
                table.reject(values[name] < 0, name, "is below zero", "Correct it.")
        with problems.gather():
            values |= read_positions(table, roles)
        for name in columns:
            with problems.gather():
                if name in roles.get("strata", ()):
                    raise InputError(f"options.formula: '{name}' is a stratum already. Remove it.")
                values[name] = checked_column(table, name, None)
        problems.raise_any()
        return pd.DataFrame(values, table.cells.index)

    def _times(self, table: Table) -> tuple[np.ndarray, list[Any]]:
        """Each row's period, and their labels: whole numbers, or dates as text."""
        if "time" not in self.roles:
            return np.zeros(len(table.cells), int), [0]
        words = pd.Series(table.words(self.roles["time"]))
        if words.str.fullmatch(r"-?\d{1,9}").all():
            labels = words.to_numpy().astype(int)
        else:
            dates, precision = read_dates(table, self.roles["time"])
            labels = dates.astype(str).astype(f"U{CUTS[precision]}")
        times, numbers = np.unique(labels, return_inverse=True)
        return numbers, times.tolist()

    def time_number(self, label: Any, where: str) -> int:
        known = [*map(as_text, self.times)]
        if not self.timed or as_text(label) not in known:
            span = f"Give one from {known[0]} to {known[-1]}." if self.timed else "Remove it."
            raise InputError(f"{where}: {label} is not one of the data's times. {span}")
        return known.index(as_text(label))

    def _check_rows(self, table: Table, cell: np.ndarray, strata: np.ndarray) -> None:
        twice = pd.DataFrame({"cell": cell, "stratum": strata}).duplicated()
        fix = "Merge its rows, or name the columns that tell them apart as `time` or `strata`."
        table.reject(twice, self.roles["area"], "is listed twice", fix)
        if len(self.ids) < MIN_AREAS:
            raise InputError(f"{self.source}: has {len(self.ids)} areas. Give {MIN_AREAS} or more.")
        area, time = np.divmod(np.unique(cell), len(self.times))
        if len(short := np.flatnonzero(np.bincount(area) < len(self.times))):
            absent = np.setdiff1d(range(len(self.times)), time[area == short[0]])
            raise InputError(
                f"{self.source}: {listing(self.ids[short])} lack some times; the first lacks "
                f"{listing(self.times[one] for one in absent)}. Add those rows, with no cases. If "
                "no one was at risk then, give them no population too."
            )

    def _amounts(self, table: Table, strata: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        """Each row's cases, people and expected cases."""
        given = {
            role: self.given[self.roles[role]].to_numpy() for role in AMOUNTS if role in self.roles
        }
        cases, people = given["cases"], given.get("population")
        if "controls" in given:
            people = cases + given["controls"]
        if not cases.sum() >= 1:
            raise InputError(f"{self.source}: has no cases in '{self.roles['cases']}'. Check it.")
        for basis in (given.get("expected"), people):
            if basis is not None:
                fix = "Correct the cases, or give the area its population or expected cases."
                table.reject(
                    (cases > 0) & (basis == 0),
                    self.roles["cases"],
                    "is where no case is expected",
                    fix,
                )
        if "expected" in given:
            return cases, people, given["expected"]
        if people is None:
            raise InputError(
                f"{self.source}: name a column of `population`, `controls` or `expected`."
            )
        rates = np.bincount(strata, cases) / np.bincount(strata, people).clip(min=1e-300)
        return cases, people, people * rates[strata]

    def _remark(self) -> None:
        if (self.cases % 1 != 0).any():
            self.notes.append(
                "Some cases are fractions. They are used as they are; replicates are whole."
            )
        if len(empty := self.ids[self.expected.sum(axis=1) == 0]):
            self.notes.append(
                f"No case is expected in these areas, so they count for nothing: {listing(empty)}."
            )
        if abs((ratio := self.cases.sum() / self.expected.sum()) - 1) > 0.01:
            self.notes.append(
                f"There are {ratio:.3g} times as many cases as expected. Those are scaled to "
                "match, so a cluster is an excess over this map's own rate."
            )
