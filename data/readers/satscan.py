"""SaTScan's case, control, population and coordinate files, as one table of areas."""

from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError, listing, log
from envbayes.data.tables.cells import as_text, decode, read_bytes
from envbayes.data.tables.tables import Table
from envbayes.data.time.dates import read_dates

type Unit = Literal["year", "month", "day"]

CODES = {"year": "Y", "month": "M", "day": "D"}
MAX_ROWS = 20_000_000
MID_YEAR = 181  # days from New Year to the first of July, when a census with no date is taken


def read_satscan(
    cases: str | Path,
    coordinates: str | Path,
    population: str | Path | None = None,
    controls: str | Path | None = None,
    *,
    positions: Literal["latlong", "cartesian"] | None = None,
    unit: Unit | None = None,
    period: tuple[int | str, int | str] | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read SaTScan's files into one table of areas.

    Repeated lines are added up, and an area or time with no line has no cases. Covariates in the
    files are strata, and give the expected cases by indirect standardisation.

    Parameters
    ----------
    cases
        The case file: an id, a count, any time, and the population file's covariates.
    coordinates
        The coordinates file: an id, and latitude and longitude or x and y.
    population
        The population file: an id, a census time, a number of people, and any covariates.
    controls
        The control file, in place of `population`: an id, a count and any time.
    positions
        "latlong" or "cartesian". By default the coordinates' range decides, with a note.
    unit
        "year", "month" or "day", to which dates are merged. By default, their precision.
    period
        The study's first and last time. By default, those of the cases.
    encoding
        The text encoding, if it is not Unicode or Windows-1252.

    Returns
    -------
    pandas.DataFrame
        A row for each area and time, with `area`, its coordinates, any `time`, `cases`, and either
        `controls` or `population` and `expected`.

    Raises
    ------
    InputError
        If not exactly one of `population` and `controls` is set, or the files do not agree in their
        areas, columns or strata.

    Examples
    --------
    >>> areas = eb.read_satscan("study.cas", "study.geo", "study.pop", unit="year")
    """
    if (population is None) == (controls is None):
        raise InputError("SaTScan files: give `population` or `controls`, and only one.")
    places = _places(_Lines(coordinates, encoding, 3, max_columns=3), positions)
    other = _Lines(population or controls or "", encoding, 3 if population else 2)
    case_lines = _Lines(cases, encoding, 2)
    n_strata = other.width - 3 if population else 0
    if (case_lines.width - n_strata not in (2, 3)) or (
        controls and case_lines.width != other.width
    ):
        raise InputError(
            f"{cases}: has {case_lines.width} columns, and {other.table.source} has {other.width}. "
            "Give cases as an id, a count, any time, and the covariates that a population file has."
        )
    if controls and case_lines.width == 3:
        log.warning("The third column of %s is read as times, and not as a covariate.", cases)
    counted = [case_lines] if population else [case_lines, other]
    clock = _Clock(counted if case_lines.width - n_strata == 3 else [], unit, period)
    if len(places) * clock.size > MAX_ROWS:
        raise InputError(
            f"{cases}: {len(places):,} areas at {clock.size:,} times are too many. Set a longer "
            "`unit`, or a shorter `period`."
        )
    shape, columns = (len(places), clock.size), {}
    for name, lines in zip(("cases", "controls"), counted, strict=False):
        columns[name] = np.zeros(shape)
        np.add.at(columns[name], (lines.areas(places), clock.place(lines)), lines.amounts(1))
    if population:
        columns |= _at_risk(case_lines, other, places, clock, n_strata)
    table = places.iloc[np.repeat(range(len(places)), clock.size)].reset_index()
    if clock.size > 1:
        table["time"] = np.tile(clock.labels, len(places))
    return table.assign(**{name: values.ravel() for name, values in columns.items()})


class _Lines:
    """A file of words between spaces, with no header. Its columns are named from "1"."""

    def __init__(
        self, file: str | Path, encoding: str | None, min_columns: int, max_columns: int = 99
    ) -> None:
        text = decode(Path(file), read_bytes(Path(file)), encoding)
        lines = enumerate((as_text(line).split() for line in text.splitlines()), 1)
        rows = {number: words for number, words in lines if words}
        self.width = int(np.median([*map(len, rows.values())] or 0))
        if not min_columns <= self.width <= max_columns:
            needed = f"{min_columns}+" if max_columns > min_columns else str(min_columns)
            raise InputError(
                f"{file}: has {self.width} columns, but needs {needed}. "
                "Put spaces or tabs between them, and none within an id."
            )
        for number, words in rows.items():
            if len(words) != self.width:
                raise InputError(
                    f"{file}, row {number}: has {len(words)} columns, but most rows have "
                    f"{self.width}. Correct it."
                )
        names = [str(n + 1) for n in range(self.width)]
        self.table = Table(pd.DataFrame([*rows.values()], [*rows], names, object), str(file))

    def numbers(self, column: int) -> np.ndarray:
        name, fix = str(column + 1), "Give one, and no header."
        words = pd.Series(self.table.words(name))
        self.table.reject(~words.str.contains(r"\d"), name, "is not a number", fix)
        return self.table.numbers(name)

    def amounts(self, column: int) -> np.ndarray:
        values = self.numbers(column)
        self.table.reject(values < 0, str(column + 1), "is below zero", "Correct it.")
        return values

    def areas(self, places: pd.DataFrame) -> np.ndarray:
        numbers = places.index.get_indexer(self.table.text("1"))
        self.table.reject(numbers < 0, "1", "is not in the coordinates file", "Add it there.")
        return numbers

    def strata(self, count: int) -> pd.Series:
        words = self.table.cells.iloc[:, self.width - count :].to_numpy()
        return pd.Series([*map(" ".join, words)])

    def holds_integers(self, name: str) -> bool:
        return all(word.isdecimal() and len(word) < 6 for word in self.table.words(name))


def _places(lines: _Lines, positions: str | None) -> pd.DataFrame:
    table, first, second = lines.table, lines.numbers(1), lines.numbers(2)
    ids = pd.Index(table.text("1"), name="area")
    table.reject(ids.duplicated(), "1", "is listed twice", "Give each id one position.")
    if positions is None:
        in_range = max(abs(first).max() / 90, abs(second).max() / 180) <= 1
        positions = "latlong" if in_range else "cartesian"
        log.warning("%s is read as %s. Else set `positions`.", table.source, positions)
    names = ("lat", "lon") if positions == "latlong" else ("x", "y")
    return pd.DataFrame(dict(zip(names, (first, second), strict=True)), ids)


class _Clock:
    """The study's periods. A tick is a year or other whole number, or months or days since 1970."""

    def __init__(
        self, timed: list[_Lines], unit: Unit | None, period: tuple[int | str, ...] | None
    ) -> None:
        self.timed, self.code, self.first, self.size = bool(timed), "", 0, 1
        if not timed:
            return
        if not timed[0].holds_integers("3"):
            precision = read_dates(timed[0].table, "3", day_first=False)[1]
            finest = "month" if precision == "quarter" else precision
            if unit and list(CODES).index(unit) > list(CODES).index(finest):
                raise InputError(f"{timed[0].table.source}: has no {unit}s. Set a longer `unit`.")
            self.code = CODES[unit or finest]
        ticks = np.concatenate([self._ticks(lines.table, "3") for lines in timed])
        if period:
            ticks = self._ticks(Table(pd.DataFrame({"period": [*period]}), "period"), "period")
        self.first, self.size = ticks.min(), np.ptp(ticks) + 1

    @property
    def ticks(self) -> np.ndarray:
        return self.first + np.arange(self.size)

    @property
    def labels(self) -> np.ndarray:
        return self.ticks.astype(f"M8[{self.code}]").astype(str) if self.code else self.ticks

    def place(self, lines: _Lines) -> np.ndarray:
        if not self.timed:
            return np.zeros(len(lines.table.cells), int)
        at = self._ticks(lines.table, "3") - self.first
        lines.table.reject((at < 0) | (at >= self.size), "3", "is outside `period`", "Widen it.")
        return at

    def edges(self) -> np.ndarray:
        """Where periods begin and end, on the scale of `censuses`."""
        ticks = np.append(self.ticks, self.first + self.size)
        if not self.code:
            return ticks - 0.5
        return ticks.astype(f"M8[{self.code}]").astype("M8[D]").astype(float)

    def censuses(self, lines: _Lines) -> np.ndarray:
        if not lines.holds_integers("2"):
            days = read_dates(lines.table, "2", day_first=False)[0].astype(float)
            return days if self.code else 1969.5 + days / 365.2425
        years = lines.numbers(1)
        middle = self.edges().mean() / 365.2425 + 1970 if self.code else self.edges().mean()
        if middle > 1000:  # a year of two digits is in the century nearest to the cases
            years = np.where(years < 100, years + 100 * np.round((middle - years) / 100), years)
        return (years - 1970) * 365.2425 + MID_YEAR if self.code else years

    def _ticks(self, table: Table, name: str) -> np.ndarray:
        if self.code:
            dates, _ = read_dates(table, name, day_first=False)
            return dates.astype(f"M8[{self.code}]").astype(int)
        values = table.numbers(name)
        table.reject(
            ~(values % 1 == 0),
            name,
            "is not a whole number, as the cases' times are",
            "Correct it.",
        )
        return values.astype(int)


def _at_risk(
    case_lines: _Lines, people: _Lines, places: pd.DataFrame, clock: _Clock, n_strata: int
) -> dict[str, np.ndarray]:
    """Each area's population and expected cases in each period, both (area, time).

    Populations are linear between an area's censuses, and constant beyond them.
    """
    rows = pd.DataFrame({"area": people.areas(places), "census": clock.censuses(people)})
    rows["stratum"], rows["people"] = people.strata(n_strata), people.amounts(2)
    counts = rows.pivot_table("people", ["area", "census"], "stratum", "sum", fill_value=0)
    absent = np.setdiff1d(range(len(places)), rows.area)
    if len(absent):
        raise InputError(f"{people.table.source}: lacks {listing(places.index[absent])}. Add each.")
    edges, weights = clock.edges(), {}
    middles, lengths = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / np.diff(edges).mean()
    censuses = counts.index.get_level_values("census").to_numpy()
    blocks = counts.groupby("area").indices
    for area, at in blocks.items():
        census_weights = [
            np.interp(middles, censuses[at], indicator) for indicator in np.eye(len(at))
        ]
        weights[area] = (
            np.array(census_weights) if clock.timed else np.full((len(at), 1), 1 / len(at))
        )

    def interpolate(values: np.ndarray) -> np.ndarray:
        return np.array([values[at] @ weights[area] for area, at in blocks.items()])

    exposure = (
        np.concatenate([area_weights @ lengths for area_weights in weights.values()]) @ counts
    )
    strata, cases = case_lines.strata(n_strata), case_lines.amounts(1)
    unknown = (cases > 0) & ~strata.isin(exposure.index[exposure > 0]).to_numpy()
    case_lines.table.reject(unknown, "1", "has covariates that no population has", "Correct them.")
    totals = pd.Series(cases).groupby(strata).sum().reindex(exposure.index, fill_value=0)
    rates = (totals / exposure).fillna(0).to_numpy()
    population = interpolate(counts.to_numpy().sum(axis=1))
    return {"population": population, "expected": interpolate(counts.to_numpy() @ rates) * lengths}
