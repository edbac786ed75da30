"""SaTScan's case, control, population and coordinate files, as one table of areas."""

from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError, log
from envbayes.data.readers.censuses import at_risk
from envbayes.data.readers.satscan_lines import Lines
from envbayes.data.readers.satscan_times import CASE_TIME, StudyPeriod, TimeKind
from envbayes.data.time.timeline import Unit


def read_satscan(
    cases: str | Path,
    coordinates: str | Path,
    population: str | Path | None = None,
    controls: str | Path | None = None,
    *,
    positions: Literal["latlong", "cartesian"] | None = None,
    times: TimeKind | None = None,
    unit: Unit | None = None,
    period: tuple[int | str, int | str] | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read SaTScan's files into one table of areas.

    Repeated lines are added up, and an area or time with no line has no cases. Covariates in the
    files are strata.

    Parameters
    ----------
    cases
        The case file: an id, a count, any time, and any covariates.
    coordinates
        The coordinates file: an id, and latitude and longitude or x and y.
    population
        The population file: an id, a census time, a number of people, and the cases' covariates.
    controls
        The control file, in place of `population`: an id, a count and any time. With neither, the
        cases stand alone, for the space-time permutation model.
    positions
        "latlong" or "cartesian". By default the coordinates' range decides, with a note.
    times
        Whether the cases' times are "dates" (years among them) or "generic" whole numbers, or
        there are "none". By default their form decides.
    unit
        "year", "month", "week" or "day", to which dates are merged. By default, their precision.
    period
        The study's first and last time. By default, those of the cases.
    encoding
        The text encoding, if it is not Unicode or Windows-1252.

    Returns
    -------
    pandas.DataFrame
        A row for each area and time, with `area`, its coordinates, any `time`, and `cases`. It has
        `controls`, or the mean `population` with the `expected` cases. Cases alone have a row for
        each of their `strata`, if they have covariates.

    Raises
    ------
    InputError
        If both `population` and `controls` are set, or the files do not agree in their areas,
        columns, times or strata.

    Examples
    --------
    >>> areas = eb.read_satscan("study.cas", "study.geo", "study.pop", unit="year")
    """
    if population is not None and controls is not None:
        raise InputError("SaTScan files: give `population` or `controls`, and only one.")
    places = _places(Lines(coordinates, encoding, 3), positions)
    counted = {"cases": Lines(cases, encoding, 2)}
    if controls is not None:
        counted["controls"] = Lines(controls, encoding, 2)
    people = None if population is None else Lines(population, encoding, 3)
    is_timed, n_strata = _layout([*counted.values()], people, times)
    timed = [*counted.values()] if is_timed else []
    study = StudyPeriod(timed, people, len(places), times, unit, period)

    n_periods = len(study.periods)
    table = places.iloc[np.repeat(range(len(places)), n_periods)].reset_index()
    if n_periods > 1:
        table["time"] = np.tile(study.periods.labels, len(places))
    cells, counts = {}, {}
    for name, lines in counted.items():
        cells[name] = lines.areas(places.index) * n_periods + study.place(lines)
        counts[name] = lines.amounts("2")
        table[name] = np.bincount(cells[name], counts[name], len(table))
    case_lines = counted["cases"]
    if people:
        population_at_risk, expected = _at_risk(case_lines, counts["cases"], people, places, study)
        table["population"], table["expected"] = population_at_risk, expected
        impossible = (expected[cells["cases"]] == 0) & (counts["cases"] > 0)
        cause = f"has cases, but no people in {people.source}"
        case_lines.table.reject(impossible, "1", cause, "Give it its population there.")
    elif n_strata:
        return _by_stratum(table, cells["cases"], counts["cases"], case_lines.strata(n_strata))
    return table


def _places(lines: Lines, positions: str | None) -> pd.DataFrame:
    if lines.width > 3:
        raise InputError(
            f"{lines.source}: has {lines.width} columns. Give an id and two coordinates, and put "
            "double quotes around an id with a space."
        )
    first, second = lines.numbers("2"), lines.numbers("3")
    if positions is None:
        in_range = max(abs(first).max() / 90, abs(second).max() / 180) <= 1
        positions = "latlong" if in_range else "cartesian"
        log.warning("%s is read as %s. Else set `positions`.", lines.source, positions)
    names = ("lat", "lon") if positions == "latlong" else ("x", "y")
    places = pd.DataFrame({"area": lines.table.text("1"), names[0]: first, names[1]: second})
    has_moved = places.area.duplicated() & ~places.duplicated()
    lines.table.reject(has_moved, "1", "is listed twice", "Give each id one position.")
    return places.drop_duplicates().set_index("area")


def _layout(counted: list[Lines], people: Lines | None, times: TimeKind | None) -> tuple[bool, int]:
    """Whether the cases have times, and how many of their last columns are covariates to use."""
    cases, *controls = counted
    has_column = [lines.width > 2 and times != "none" for lines in counted]
    n_strata = cases.width - 2 - has_column[0]
    if people:
        n_strata = people.width - 3
        has_column = [cases.width - n_strata == 3]
    other = people or counted[-1]
    if cases.width - n_strata not in (2, 3) or len({*has_column}) > 1:
        raise InputError(
            f"{cases.source}: has {cases.width} columns, and {other.source} has {other.width}. "
            "Give both the same covariates, and give controls times only if the cases have them."
        )
    if controls and any(lines.width > 2 + has_column[0] for lines in counted):
        log.warning("As in SaTScan, the covariates of cases and controls are not used.")
    if controls:
        n_strata = 0
    if times == "none" or not has_column[0]:
        return False, n_strata
    if all(lines.unspecified(CASE_TIME).all() for lines in counted):
        return False, n_strata
    for lines in counted:
        fix = "Give every line a time, or none."
        lines.table.reject(lines.unspecified(CASE_TIME), CASE_TIME, "is among real times", fix)
    if controls:
        log.warning(
            'The third column of %s is read as times. Else set times = "none".', cases.source
        )
    return True, n_strata


def _at_risk(
    case_lines: Lines, cases: np.ndarray, people: Lines, places: pd.DataFrame, study: StudyPeriod
) -> tuple[np.ndarray, np.ndarray]:
    """The mean population and the expected cases of each area and period, with time fastest."""
    n_strata = people.width - 3
    stratum, names = pd.factorize(people.strata(n_strata))
    rows = pd.DataFrame({"area": people.areas(places.index), "stratum": stratum})
    rows[["start", "end"]], rows["people"] = study.censuses(people), people.amounts("3")
    # A stratum that one of an area's censuses leaves out had no people then.
    counts = rows.pivot_table("people", ["area", "start", "end"], "stratum", "sum", fill_value=0)
    censuses = counts.stack().rename("people").reset_index()

    case_strata = pd.Index(names).get_indexer(case_lines.strata(n_strata))
    is_known = case_strata >= 0
    totals = np.bincount(case_strata[is_known], cases[is_known], len(names))
    population, expected, exposure = at_risk(censuses, study.spans, len(places), totals)
    unknown = (cases > 0) & ~(is_known & (exposure[case_strata] > 0))
    case_lines.table.reject(unknown, "1", "has covariates that no population has", "Correct them.")
    return population.ravel(), expected.ravel()


def _by_stratum(
    table: pd.DataFrame, cells: np.ndarray, cases: np.ndarray, strata: np.ndarray
) -> pd.DataFrame:
    """Split the rows that have cases by their covariates. The others stay, in any one stratum."""
    split = pd.Series(cases).groupby([cells, strata]).sum()
    with_cases = table.iloc[split.index.get_level_values(0)]
    with_cases = with_cases.assign(cases=split.to_numpy(), strata=split.index.get_level_values(1))
    without = table.drop(index=np.unique(cells)).assign(strata=strata[0])
    return pd.concat([with_cases, without]).sort_index(kind="stable").reset_index(drop=True)
