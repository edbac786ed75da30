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
    """A row for each area and time, with its `cases` and its `controls` or `population`.

    Covariates in the files are strata, and give `expected` by indirect standardisation. `unit`
    merges dates into months or years. `period` is the study's first and last time, which are
    otherwise those of the cases.
    """
    if (population is None) == (controls is None):
        raise InputError("SaTScan files: give `population` or `controls`, and only one.")
    places = _places(_Lines(coordinates, encoding, 3, most=3), positions)
    other = _Lines(population or controls or "", encoding, 3 if population else 2)
    sick = _Lines(cases, encoding, 2)
    n_strata = other.width - 3 if population else 0
    if (sick.width - n_strata not in (2, 3)) or (controls and sick.width != other.width):
        raise InputError(
            f"{cases}: has {sick.width} columns, and {other.table.source} has {other.width}. Give "
            "cases as an id, a count, any time, and the covariates that a population file has."
        )
    if controls and sick.width == 3:
        log.warning("The third column of %s is read as times, and not as a covariate.", cases)
    counted = [sick] if population else [sick, other]
    clock = _Clock(counted if sick.width - n_strata == 3 else [], unit, period)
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
        columns |= _at_risk(sick, other, places, clock, n_strata)
    table = places.iloc[np.repeat(range(len(places)), clock.size)].reset_index()
    if clock.size > 1:
        table["time"] = np.tile(clock.labels, len(places))
    return table.assign(**{name: values.ravel() for name, values in columns.items()})


class _Lines:
    """A file of words between spaces, with no header. Its columns are named from "1"."""

    def __init__(self, file: str | Path, encoding: str | None, fewest: int, most: int = 99) -> None:
        text = decode(Path(file), read_bytes(Path(file)), encoding)
        rows = {
            n: words
            for n, line in enumerate(text.splitlines(), 1)
            if (words := as_text(line).split())
        }
        self.width = int(np.median([*map(len, rows.values())] or 0))
        if not fewest <= self.width <= most:
            raise InputError(
                f"{file}: has {self.width} columns, but needs {fewest}{'+' * (most > fewest)}. "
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

    def is_whole(self, name: str) -> bool:
        return all(word.isdecimal() and len(word) < 6 for word in self.table.words(name))


def _places(lines: _Lines, positions: str | None) -> pd.DataFrame:
    table, first, second = lines.table, lines.numbers(1), lines.numbers(2)
    ids = pd.Index(table.text("1"), name="area")
    table.reject(ids.duplicated(), "1", "is listed twice", "Give each id one position.")
    if positions is None:
        positions = (
            "latlong" if max(abs(first).max() / 90, abs(second).max() / 180) <= 1 else "cartesian"
        )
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
        if not timed[0].is_whole("3"):
            precision = read_dates(timed[0].table, "3", day_first=False)[1]
            own = "month" if precision == "quarter" else precision
            if unit and list(CODES).index(unit) > list(CODES).index(own):
                raise InputError(f"{timed[0].table.source}: has no {unit}s. Set a longer `unit`.")
            self.code = CODES[unit or own]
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
        return (
            ticks.astype(f"M8[{self.code}]").astype("M8[D]").astype(float)
            if self.code
            else ticks - 0.5
        )

    def censuses(self, lines: _Lines) -> np.ndarray:
        if not lines.is_whole("2"):
            days = read_dates(lines.table, "2", day_first=False)[0].astype(float)
            return days if self.code else 1969.5 + days / 365.2425
        years = lines.numbers(1)
        middle = self.edges().mean() / 365.2425 + 1970 if self.code else self.edges().mean()
        if middle > 1000:  # a year of two digits is in the century nearest to the cases
            years = np.where(years < 100, years + 100 * np.round((middle - years) / 100), years)
        return (years - 1970) * 365.2425 + MID_YEAR if self.code else years

    def _ticks(self, table: Table, name: str) -> np.ndarray:
        if self.code:
            return (
                read_dates(table, name, day_first=False)[0].astype(f"M8[{self.code}]").astype(int)
            )
        values = table.numbers(name)
        table.reject(
            ~(values % 1 == 0),
            name,
            "is not a whole number, as the cases' times are",
            "Correct it.",
        )
        return values.astype(int)


def _at_risk(
    sick: _Lines, people: _Lines, places: pd.DataFrame, clock: _Clock, n_strata: int
) -> dict[str, np.ndarray]:
    """Populations are linear between an area's censuses, and constant beyond them."""
    rows = pd.DataFrame({"area": people.areas(places), "census": clock.censuses(people)})
    rows["stratum"], rows["people"] = people.strata(n_strata), people.amounts(2)
    counts = rows.pivot_table("people", ["area", "census"], "stratum", "sum", fill_value=0)
    if len(absent := np.setdiff1d(range(len(places)), rows.area)):
        raise InputError(f"{people.table.source}: lacks {listing(places.index[absent])}. Add each.")
    edges, weights = clock.edges(), {}
    middles, lengths = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / np.diff(edges).mean()
    censuses = counts.index.get_level_values("census").to_numpy()
    blocks = counts.groupby("area").indices
    for area, at in blocks.items():
        own = [np.interp(middles, censuses[at], one) for one in np.eye(len(at))]
        weights[area] = np.array(own) if clock.timed else np.full((len(at), 1), 1 / len(at))

    def spread(values: np.ndarray) -> np.ndarray:
        return np.array([values[at] @ weights[area] for area, at in blocks.items()])

    exposure = np.concatenate([one @ lengths for one in weights.values()]) @ counts
    strata, cases = sick.strata(n_strata), sick.amounts(1)
    unknown = (cases > 0) & ~strata.isin(exposure.index[exposure > 0]).to_numpy()
    sick.table.reject(unknown, "1", "has covariates that no population has", "Correct them.")
    totals = pd.Series(cases).groupby(strata).sum().reindex(exposure.index, fill_value=0)
    rates = (totals / exposure).fillna(0).to_numpy()
    population = spread(counts.to_numpy().sum(axis=1))
    return {"population": population, "expected": spread(counts.to_numpy() @ rates) * lengths}
