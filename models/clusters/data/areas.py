"""A table of areas: checked, standardised over strata, and laid out by area and time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.tables.cells import as_text
from envbayes.data.tables.frames import AXES, checked_column, id_order, read_positions
from envbayes.data.tables.tables import Table
from envbayes.data.time.dates import read_dates

type Roles = Mapping[str, Any]  # the column of each role, or for "strata" the columns

AMOUNTS = ("cases", "population", "controls", "expected")
LABEL_LENGTHS = {"year": 4, "quarter": 7, "month": 7, "day": 10}  # kept of an ISO date
MIN_AREAS = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Areas:
    """The data by cell, which is one area at one time. Areas are sorted by id.

    Attributes
    ----------
    source
        The table's name in messages.
    roles
        The column of each role.
    rows
        The columns that were read, with the table's own rows.
    ids
        The areas' ids, as text.
    times
        The periods' labels, in order. Data without times have one period.
    cases, population
        (area, time), summed over any strata.
    expected
        (area, time): as in the table, or standardised. It allows for no covariate.
    covariates
        A row for each cell, with time running fastest.
    positions
        The areas' two coordinates, or an empty list if the table has none.
    geographic
        Whether those are longitude and latitude.
    """

    source: str
    roles: Roles
    rows: pd.DataFrame
    ids: np.ndarray
    times: list[int] | list[str]
    cases: np.ndarray
    population: np.ndarray | None
    expected: np.ndarray
    covariates: pd.DataFrame
    positions: list[np.ndarray]
    geographic: bool

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of areas and of periods."""
        return len(self.ids), len(self.times)

    @property
    def has_times(self) -> bool:
        """Whether there is more than one period."""
        return len(self.times) > 1

    def time_index(self, label: int | str, where: str) -> int:
        """The index of a period's label. `where` starts the error if there is no such period."""
        labels = [as_text(time) for time in self.times]
        if not self.has_times or as_text(label) not in labels:
            fix = f"Give one from {labels[0]} to {labels[-1]}." if self.has_times else "Remove it."
            raise InputError(f"{where}: {label} is not one of the data's times. {fix}")
        return labels.index(as_text(label))

    def notes(self) -> list[str]:
        """What a user should know of how these data are treated."""
        notes = []
        if (self.cases % 1 != 0).any():
            notes.append(
                "Some cases are fractions. They are used as they are; replicates are whole."
            )
        if len(empty := self.ids[self.expected.sum(axis=1) == 0]):
            notes.append(
                f"No case is expected in these areas, so they count for nothing: {listing(empty)}."
            )
        ratio = self.cases.sum() / self.expected.sum()
        if abs(ratio - 1) > 0.01:
            notes.append(
                f"There are {ratio:.3g} times as many cases as expected. Those are scaled to "
                "match, so a cluster is an excess over this map's own rate."
            )
        return notes


def read_areas(table: Table, roles: Roles, covariates: Sequence[str]) -> Areas:
    """Check a table with a row for each area, time and stratum, and sum it over the strata."""
    row_ids = table.text(roles["area"]).astype(str)
    table.reject_totals(row_ids, roles["area"], "an area")
    table = table.naming(row_ids, "area")
    rows = _read_columns(table, roles, covariates)

    distinct = np.unique(row_ids)
    ids = distinct[id_order(distinct)]
    area = pd.Index(ids).get_indexer(row_ids)
    time, times = _read_times(table, roles)
    cell = area * len(times) + time
    stratum = np.zeros_like(cell)
    if "strata" in roles:
        stratum = rows.groupby([*roles["strata"]]).ngroup().to_numpy()
    repeated = pd.DataFrame({"cell": cell, "stratum": stratum}).duplicated()
    fix = "Merge its rows, or name the columns that tell them apart as `time` or `strata`."
    table.reject(repeated, roles["area"], "is listed twice", fix)
    _check_cells(table.source, cell, ids, times)

    def by_cell(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, values).reshape(len(ids), len(times))

    cases, population, expected = _amounts(table, roles, rows, stratum)
    for name in covariates:
        first = rows[name].groupby(cell).transform("first")
        table.reject(first != rows[name], name, "differs between strata", "Give them one value.")
    axes = [roles[role] for role in AXES if role in roles]
    return Areas(
        source=table.source,
        roles=dict(roles),
        rows=rows,
        ids=ids,
        times=times,
        cases=by_cell(cases),
        population=None if population is None else by_cell(population),
        expected=by_cell(expected),
        covariates=rows[[*covariates]].iloc[np.unique(cell, return_index=True)[1]],
        positions=[table.by_site(area, rows[name].to_numpy(), name).to_numpy() for name in axes],
        geographic="lon" in roles,
    )


def _read_columns(table: Table, roles: Roles, covariates: Sequence[str]) -> pd.DataFrame:
    problems = Problems()
    values = {}
    labels = [roles["area"], *roles.get("strata", ())]
    if "time" in roles:
        labels.append(roles["time"])
    for name in labels:
        with problems.gather():
            values[name] = table.text(name)
    for name in (roles[role] for role in AMOUNTS if role in roles):
        with problems.gather():
            values[name] = table.numbers(name)
            table.reject(np.isnan(values[name]), name, "is missing", "Fill it in.")
            table.reject(values[name] < 0, name, "is below zero", "Correct it.")
    with problems.gather():
        values |= read_positions(table, roles)
    for name in covariates:
        with problems.gather():
            if name in roles.get("strata", ()):
                raise InputError(f"options.formula: '{name}' is a stratum already. Remove it.")
            values[name] = checked_column(table, name, None)
    problems.raise_any()
    return pd.DataFrame(values, table.cells.index)


def _read_times(table: Table, roles: Roles) -> tuple[np.ndarray, list[int] | list[str]]:
    """Each row's period, and the periods' labels: whole numbers, or dates as text."""
    if "time" not in roles:
        return np.zeros(len(table.cells), int), [0]
    words = pd.Series(table.words(roles["time"]))
    if words.str.fullmatch(r"-?\d{1,9}").all():
        labels = words.to_numpy().astype(int)
    else:
        dates, precision = read_dates(table, roles["time"])
        labels = dates.astype(str).astype(f"U{LABEL_LENGTHS[precision]}")
    times, index = np.unique(labels, return_inverse=True)
    return index, times.tolist()


def _check_cells(
    source: str, cell: np.ndarray, ids: np.ndarray, times: Sequence[int | str]
) -> None:
    """There must be enough areas, and each needs a row at every time."""
    if len(ids) < MIN_AREAS:
        raise InputError(f"{source}: has {len(ids)} areas. Give {MIN_AREAS} or more.")
    area, time = np.divmod(np.unique(cell), len(times))
    incomplete = np.flatnonzero(np.bincount(area) < len(times))
    if len(incomplete):
        absent = np.setdiff1d(range(len(times)), time[area == incomplete[0]])
        raise InputError(
            f"{source}: {listing(ids[incomplete])} lack some times; the first lacks "
            f"{listing(times[index] for index in absent)}. Add those rows, with no cases. If "
            "no one was at risk then, give them no population too."
        )


def _amounts(
    table: Table, roles: Roles, rows: pd.DataFrame, stratum: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Each row's cases, population and expected cases."""
    amounts = {role: rows[roles[role]].to_numpy() for role in AMOUNTS if role in roles}
    cases = amounts["cases"]
    population = amounts.get("population")
    if "controls" in amounts:
        population = cases + amounts["controls"]
    if not cases.sum() >= 1:
        raise InputError(f"{table.source}: has no cases in '{roles['cases']}'. Check it.")
    for denominator in (amounts.get("expected"), population):
        if denominator is not None:
            impossible = (cases > 0) & (denominator == 0)
            fix = "Correct the cases, or give the area its population or expected cases."
            table.reject(impossible, roles["cases"], "is where no case is expected", fix)
    if "expected" in amounts:
        return cases, population, amounts["expected"]
    if population is None:
        raise InputError(
            f"{table.source}: name a column of `population`, `controls` or `expected`."
        )
    # Indirect standardisation: each stratum has the rate of the whole map.
    rates = np.bincount(stratum, cases) / np.bincount(stratum, population).clip(min=1e-300)
    return cases, population, population * rates[stratum]
