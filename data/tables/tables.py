"""The table reader. Columns are converted on request, and errors name the file, row and column."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError, listing, suggest
from envbayes.data.tables.cells import as_text, header_key, read_cells

MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", ".", "-", "--"}
NO_NUMBER = MISSING | {"n.a.", "missing", "?", "\u2013", "\u2014"}  # these may name a category
AS_MISSING = "Correct it, or list it under `missing` if it marks a missing value."
SUSPECT_CODES = (-99.99, -99.9, -99, -999, -999.9, -9999, -9.99, 999, 9999, 99.99)
TOTALS = ("total", "totals", "grand total", "sum")
# 1,234 and 1.234 are each a fraction in one country and a thousand-odd in another.
AMBIGUOUS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
PLAIN = r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?"


def as_numbers(codes: Iterable[Any]) -> np.ndarray:
    """Codes that may be numbers or text, with NaN for those that are words."""
    return pd.to_numeric(pd.Series([*codes], dtype=object), errors="coerce").to_numpy(float)


def _number_pattern(decimal: str) -> str:
    point, group = (r"\.", ",") if decimal == "." else (",", ".")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}' \u00a0\u202f]\d{{3}})+)"
    return rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"


def matches(text: pd.Series, pattern: str) -> pd.Series:
    """By Python's rules. `Series.str` may hand a pattern to Arrow, which lacks some escapes."""
    return text.map(re.compile(pattern).fullmatch).notna()


@dataclass(frozen=True)
class Table:
    """Cells as the user gave them. The index holds the row numbers that they would see."""

    cells: pd.DataFrame
    source: str
    missing: Sequence[str | float] = ()
    decimal: str | None = None
    delimiter: str | None = None
    headers: pd.Series | None = None  # after `melt`, the column that each value came from

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, source: str) -> Self:
        """Wrap a data frame. Named index levels count as columns."""
        levels = [name for name in frame.index.names if name and name not in frame.columns]
        return cls(frame.reset_index(levels) if levels else frame, source)

    def naming(self, ids: np.ndarray, unit: str) -> Self:
        """The same table, whose messages give each row's id as well as its number."""
        rows = [f"{row} ({unit} {one})" for row, one in zip(self.cells.index, ids, strict=True)]
        return replace(self, cells=self.cells.set_axis(rows))

    def has(self, name: str) -> bool:
        return header_key(name) in map(header_key, self.cells.columns)

    def column(self, name: str) -> pd.Series:
        names = [as_text(column) for column in self.cells.columns]
        found = [n for n, other in enumerate(names) if other == name] or [
            n for n, other in enumerate(names) if header_key(other) == header_key(name)
        ]
        if not found:
            raise InputError(f"{self.source}: has no column '{name}'. {suggest(name, names)}")
        if len(found) > 1:
            raise InputError(f"{self.source}: has {len(found)} columns '{name}'. Rename them.")
        return self.cells.iloc[:, found[0]]

    def reject(self, bad: Any, name: str, cause: str, fix: str) -> None:
        """Raise an error that points at the first cell where `bad` is true, if there is one."""
        rows = np.flatnonzero(bad)
        if not len(rows):
            return
        first = rows[0]
        value = as_text(self.column(name).iloc[first])
        if self.headers is not None and name == self.headers.name:
            name = self.headers.iloc[first]
        others = f" Also in rows {listing(self.cells.index[rows[1:]])}." if len(rows) > 1 else ""
        raise InputError(
            f"{self.source}, row {self.cells.index[first]}, column '{name}': "
            f"{repr(value) if value else 'the blank cell'} {cause}. {fix}{others}"
        )

    def reject_codes(self, values: np.ndarray, name: str) -> None:
        """Refuse a usual code for a missing value that lies far from the column's other numbers."""
        suspect = np.isin(values, SUSPECT_CODES)
        if len(ordinary := values[np.isfinite(values) & ~suspect]):
            far = np.abs(values - ordinary.mean()) > 6 * ordinary.std()
            fix = "List it under `missing`, or blank it."
            self.reject(far & suspect, name, "looks like a missing code", fix)

    def reject_totals(self, ids: np.ndarray, name: str, unit: str) -> None:
        """A spreadsheet's row of sums would otherwise count everything twice."""
        totals = pd.Series(ids).str.casefold().isin(TOTALS)
        self.reject(totals, name, f"is a total, not {unit}", "Remove it.")

    def text(self, name: str) -> np.ndarray:
        """A column of ids. They stay text, so 007 keeps its zeros and NA is a name."""
        text = self._text(name)
        self.reject(text == "", name, "should hold an id", "Fill it in, or remove the row.")
        return text.to_numpy()

    def words(self, name: str) -> np.ndarray:
        """A column as it was typed, blanks and all."""
        return self._text(name).to_numpy()

    def numbers(self, name: str) -> np.ndarray:
        """A column of floats, with NaN where a value is missing."""
        column = self.column(name)
        if pd.api.types.is_any_real_numeric_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            values = self._parse_numbers(name)
        self.reject(np.isinf(values), name, "is not a finite number", "Correct it.")
        return np.where(np.isin(values, as_numbers(self.missing)), np.nan, values)

    def years(self, name: str) -> np.ndarray:
        """A column of four-digit years, or of dates from which the year is taken."""
        text = self._text(name)
        years = text.map({value: year_in(value) for value in text.unique()})
        self.reject(years.isna(), name, "is not a year", "Write it with four digits, as in 2009.")
        return years.to_numpy(dtype=int)

    def by_site(self, sites: np.ndarray, values: np.ndarray, name: str) -> pd.Series:
        """One value for each site, from a column in which its rows must agree."""
        groups = pd.Series(values).groupby(sites)
        cause = "differs from this site's first row"
        self.reject(groups.transform("first") != values, name, cause, "Give a site one value.")
        return groups.first()

    def melt(self, columns: Sequence[str], keep: Sequence[str], key: str, value: str) -> Self:
        """Stack the columns of a wide table: their headers go to `key`, their cells to `value`."""
        kept = {name: self.column(name).to_numpy() for name in keep}
        cells = pd.concat(
            pd.DataFrame(
                {**kept, key: name, value: self.column(name).to_numpy()}, index=self.cells.index
            )
            for name in columns
        )
        return replace(self, cells=cells, headers=cells[key].rename(value))

    def _text(self, name: str) -> pd.Series:
        column = self.column(name)
        # Among cells of mixed types, 1 and True would count as one value.
        if column.dtype == object and pd.api.types.infer_dtype(column, skipna=False) != "string":
            return column.map(as_text).astype(object)
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        text = np.array([as_text(value) for value in distinct.astype(object)], object)
        return pd.Series(text[codes], column.index, object)

    def _parse_numbers(self, name: str) -> np.ndarray:
        if (plain := self._plain_numbers(name)) is not None:
            return plain
        text = self._text(name).str.replace("\u2212", "-")
        absent = text.str.casefold().isin(NO_NUMBER | {header_key(code) for code in self.missing})
        # A spreadsheet's numeric cells need no parsing, whatever its text cells look like.
        typed = ~absent & self.column(name).astype(object).map(type).isin([int, float]).to_numpy()
        written = text.mask(absent | typed, "0")
        decimal = self.decimal or self._decimal_mark(name, written)
        self.reject(
            ~matches(written, _number_pattern(decimal)),
            name,
            "is not a number",
            AS_MISSING,
        )
        plain = written.str.replace(rf"[^\deE+\-{decimal}]", "", regex=True).str.replace(",", ".")
        return plain.mask(typed, text).mask(absent, "nan").to_numpy().astype(float)

    def _plain_numbers(self, name: str) -> np.ndarray | None:
        """The usual case, matched a column at a time: decimal points that leave no doubt."""
        column = self.column(name)
        if self.decimal == "," or pd.api.types.infer_dtype(column, skipna=False) != "string":
            return None
        text = column.astype("string[pyarrow]")
        written = text[~(absent := text.isin(["", "NA", "NaN"]))]
        if not written.str.fullmatch(PLAIN).all():
            return None
        sure = written.str.contains(".", regex=False) & ~written.str.fullmatch(AMBIGUOUS)
        if not (self.decimal or sure.any()) and written.str.fullmatch(AMBIGUOUS).any():
            return None
        return np.where(absent, "nan", column.to_numpy(object)).astype(float)

    def _decimal_mark(self, name: str, text: pd.Series) -> str:
        """Tell the decimal mark from this column, or failing that from the whole table."""
        doubtful = matches(text, AMBIGUOUS)
        marks = _marks_in(text)
        if not marks and doubtful.any():
            marks = _marks_in(pd.Series(self.cells.to_numpy().ravel(), dtype=object))
            if len(marks) != 1 and (self.delimiter == ";" or text.str.contains(",").any()):
                fix = 'Set `decimal` to "." or ",".'
                self.reject(doubtful, name, "could be a fraction or a number of thousands", fix)
        return "," if marks == {","} else "."


def _marks_in(cells: pd.Series) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    text = pd.Series([cell.strip() for cell in cells.unique() if isinstance(cell, str)])
    point, comma = (matches(text, _number_pattern(mark)) for mark in ".,")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def year_in(text: str) -> int | None:
    """The year in 2009, 2009.0, X2009, 2009-05-15 or 15/05/2009; None if there is not just one."""
    if re.fullmatch(r"\d+[.,]\d*[1-9]\d*", text):
        return None
    if re.fullmatch(r"\d{4}(0[1-9]|1[0-2])[0-3]\d", text):
        return int(text[:4])
    found = re.findall(r"(?<!\d)[12]\d{3}(?!\d)", text)
    return int(found[0]) if len(found) == 1 else None


def read_table(
    file: str | Path,
    expect: Sequence[str] = (),
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str | float] = (),
) -> Table:
    """Read a CSV (plain or gzip), Excel or Parquet file.

    `expect` names columns that the table has, which finds its header below any title rows.
    The other arguments are needed only where the file is ambiguous.
    """
    cells, delimiter = read_cells(
        Path(file), expect, sheet=sheet, encoding=encoding, delimiter=delimiter
    )
    return Table(cells, str(file), missing, decimal, delimiter)
