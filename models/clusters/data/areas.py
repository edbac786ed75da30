"""The tables of a scan: checked, standardised over strata, and laid out by area and time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError, listing
from envbayes.data.tables.frames import AXES
from envbayes.data.time.periods import Periods
from envbayes.data.time.timeline import Label, Unit
from envbayes.models.clusters.data import denominators
from envbayes.models.clusters.data.cells import Cells, lay_out
from envbayes.models.clusters.data.permutation import Permutation
from envbayes.models.clusters.data.rows import Roles, Rows
from envbayes.models.clusters.options import ClustersOptions


@dataclass(frozen=True, eq=False, kw_only=True)
class Areas:
    """The data by cell, which is one area at one time. Areas are sorted by id.

    Attributes
    ----------
    source
        The name of the table of cases in messages.
    roles
        The column of each role.
    ids
        The areas' ids, as text.
    periods
        The times. Data without any have one period.
    cases, population
        (area, time), summed over any strata and merged times.
    expected
        (area, time): as in the table, or standardised. It allows for no covariate.
    permutation
        For cases alone, the null that gave `expected`.
    covariates
        A row for each cell, with time running fastest.
    positions
        The areas' two coordinates, or an empty list if the tables have none.
    geographic
        Whether those are longitude and latitude.
    assumptions
        What was made of absent and repeated rows.
    """

    source: str
    roles: Roles
    ids: np.ndarray
    periods: Periods
    cases: np.ndarray
    population: np.ndarray | None
    expected: np.ndarray
    permutation: Permutation | None = None
    covariates: pd.DataFrame
    positions: list[np.ndarray]
    geographic: bool
    assumptions: list[str]

    @property
    def times(self) -> list[Label]:
        """The periods' labels, in order."""
        return self.periods.labels

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of areas and of periods."""
        return len(self.ids), len(self.times)

    @property
    def has_times(self) -> bool:
        """Whether there is more than one period."""
        return len(self.times) > 1

    def notes(self) -> list[str]:
        """What a user should know of how these data are treated."""
        notes = [*self.assumptions]
        if (self.cases % 1 != 0).any():
            notes.append(
                "Some cases are fractions. They are used as they are; replicates are whole."
            )
        empty = self.ids[self.expected.sum(axis=1) == 0]
        if len(empty) and self.permutation is None:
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


def read_areas(
    rows: Mapping[str, Rows], roles: Roles, covariates: Sequence[str], options: ClustersOptions
) -> Areas:
    """Join the tables, and sum them over the strata and any merged times."""
    cases = rows["areas"]
    cells = lay_out(rows)
    counts = cells.total(cases.of("cases"))
    if not counts.sum() >= 1:
        raise InputError(f"{cases.table.source}: has no cases in '{roles['cases']}'. Check it.")
    if options.family == "permutation":
        at_risk = denominators.Denominators(None, counts, [])  # until the times are merged
    elif "populations" in rows:
        at_risk = denominators.from_censuses(cases, rows["populations"], cells)
    else:
        at_risk = denominators.from_columns(cases, cells)
    placed = rows.get("positions", cases)
    axes = [roles[role] for role in AXES if role in roles]
    areas = Areas(
        source=cases.table.source,
        roles=dict(roles),
        ids=cells.ids,
        periods=cells.periods,
        cases=counts,
        population=at_risk.population,
        expected=at_risk.expected,
        covariates=pd.DataFrame(
            {name: _covariate(rows, cells, name) for name in covariates}, range(counts.size)
        ),
        positions=[
            placed.values[name].to_numpy()[_row_of_area(placed, cells, name)] for name in axes
        ],
        geographic="lon" in roles,
        assumptions=cells.notes + at_risk.notes,
    )
    time = cells.time
    if options.unit:
        areas, index = _merged(areas, options.unit)
        time = index[time]
    if options.weekday and not areas.periods.are_days:
        raise InputError("options.weekday: the periods are not single days. Remove it.")
    if options.family != "permutation":
        return areas
    permutation = _permutation(cases, cells, areas, time, options.weekday)
    return replace(areas, permutation=permutation, expected=permutation.expected())


def _row_of_area(rows: Rows, cells: Cells, name: str) -> np.ndarray:
    """(area,): a row of each, for a column in which an area has one value."""
    rows.table.by_site(rows.ids, np.asarray(rows.values[name]), name)
    ids, first_rows = np.unique(rows.ids, return_index=True)
    found = pd.Index(ids).get_indexer(cells.ids)
    if (found < 0).any():
        raise InputError(
            f"{rows.table.source}: has no '{name}' for the areas {listing(cells.ids[found < 0])}. "
            "Give every area a row, in `positions` if need be, and keep any leading zeros."
        )
    return first_rows[found]


def _covariate(rows: Mapping[str, Rows], cells: Cells, name: str) -> pd.Series:
    """A covariate's value in each cell."""
    holder = next(table for table in rows.values() if name in table.values)
    values, n_periods = holder.values[name].reset_index(drop=True), len(cells.periods)
    if holder is not rows["areas"]:
        row = _row_of_area(holder, cells, name).repeat(n_periods)
        return values.iloc[row].reset_index(drop=True)

    def varies_within(groups: np.ndarray) -> pd.Series:
        return values.groupby(groups).transform("first") != values

    fix = "Give them one value."
    holder.table.reject(varies_within(cells.cell), name, "differs between strata", fix)
    # A cell with no row has its area's value or its period's, if the covariate follows either.
    cell = np.arange(np.prod(cells.shape))
    area, time = np.divmod(cell, n_periods)
    for of_row, of_cell in ((cells.cell, cell), (cells.area, area), (cells.time, time)):
        groups, first_rows = np.unique(of_row, return_index=True)
        found = pd.Index(groups).get_indexer(of_cell)
        if (found >= 0).all() and not varies_within(of_row).any():
            return values.iloc[first_rows[found]].reset_index(drop=True)
    raise InputError(
        f"{holder.table.source}: '{name}' is not known for the areas and times that have no row. "
        "Add those rows, with no cases."
    )


def _merged(areas: Areas, unit: Unit) -> tuple[Areas, np.ndarray]:
    """Sum over longer periods, and give the one of each old period. Covariates are averaged."""
    periods, index = areas.periods.merged(unit, "options.unit")
    firsts = np.searchsorted(index, np.arange(len(periods)))
    cell = (np.arange(len(areas.ids))[:, None] * len(periods) + index).ravel()
    covariates = {}
    for name, values in areas.covariates.items():
        groups = values.groupby(cell)
        if values.dtype.kind != "f" and (groups.nunique() > 1).any():
            raise InputError(
                f"options.unit: the category '{name}' changes within a {unit}. Remove one."
            )
        covariates[name] = groups.mean() if values.dtype.kind == "f" else groups.first()

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, firsts, axis=1)

    merged = replace(
        areas,
        periods=periods,
        cases=total(areas.cases),
        population=None if areas.population is None else total(areas.population),
        expected=total(areas.expected),
        covariates=pd.DataFrame(covariates, range(cell[-1] + 1)),
    )
    return merged, index


def _permutation(
    cases: Rows, cells: Cells, areas: Areas, time: np.ndarray, by_weekday: bool
) -> Permutation:
    if not areas.has_times:
        raise InputError(
            f"{areas.source}: name a column of `population`, `controls` or `expected`. Cases "
            "alone need two or more times: name their column as `time`."
        )
    counts = cases.of("cases")
    fix = "Cases alone are shuffled one by one. Round them, or give a population."
    cases.table.reject(counts % 1 != 0, cases.roles["cases"], "is not a whole number", fix)
    stratum = cells.stratum
    if by_weekday:
        stratum = 7 * stratum + areas.periods.elapsed[time] % 7
    rows = pd.DataFrame({"area": cells.area, "time": time, "stratum": stratum, "cases": counts})
    permutation = Permutation.of(rows, areas.shape)
    if all(min(len(margins.areas), len(margins.times)) < 2 for margins in permutation.strata):
        raise InputError(
            f"{areas.source}: no shuffle of the times would change these cases. Give more areas "
            "and times that have cases, or remove `weekday` or `strata`."
        )
    return permutation
