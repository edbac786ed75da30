"""The table reader. Columns are converted on request, and errors name the file, row and column."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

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


def as_numbers(codes: Iterable[object]) -> np.ndarray:
    """Convert codes, which may be numbers or text, to floats. A word becomes NaN."""
    return pd.to_numeric(pd.Series([*codes], dtype=object), errors="coerce").to_numpy(float)


def _number_pattern(decimal: str) -> str:
    """A pattern for a number with this decimal mark, and any separator of thousands."""
    point, group = (r"\.", ",") if decimal == "." else (",", ".")
    integer = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}' \u00a0\u202f]\d{{3}})+)"
    return rf"[+-]?(?:{integer}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"


def matches(text: pd.Series, pattern: str) -> pd.Series:
    """Test which texts match a pattern in full, by the rules of Python's `re`.

    `Series.str` may hand a pattern to Arrow, which lacks some escapes.
    """
    return text.map(re.compile(pattern).fullmatch).notna()


@dataclass(frozen=True)
class Table:
    """A table's unconverted cells, with methods that convert and check a column at a time.

    Errors name the file, the row and the column. Headers match whatever their letter case and
    spacing. Build one with `read_table` or `Table.from_frame`.

    Parameters
    ----------
    cells
        The cells, indexed by the row numbers that a user sees in the file.
    source
        What to call the table in messages, such as the file's path.
    missing
        Codes for a missing value, beside blank, NA and the like.
    decimal
        The decimal mark. By default it is detected for each column.
    delimiter
        The file's delimiter. A semicolon puts a number such as 1.234 in doubt.
    headers
        After `melt`, the column that each value came from.

    Examples
    --------
    >>> frame = pd.DataFrame({"Site": ["007", "008"], "Depth": ["1,5", "NA"]})
    >>> table = Table.from_frame(frame, "survey")
    >>> table.text("site").tolist()
    ['007', '008']
    >>> table.numbers("depth").tolist()
    [1.5, nan]
    """

    cells: pd.DataFrame
    source: str
    missing: Sequence[str | float] = ()
    decimal: str | None = None
    delimiter: str | None = None
    headers: pd.Series | None = None

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, source: str) -> Self:
        """Wrap a data frame.

        Parameters
        ----------
        frame
            The data. Named index levels count as columns.
        source
            What to call the data in messages.

        Returns
        -------
        Table
            A table whose messages refer to rows by the frame's index.
        """
        levels = [name for name in frame.index.names if name and name not in frame.columns]
        return cls(frame.reset_index(levels) if levels else frame, source)

    def naming(self, ids: np.ndarray, unit: str) -> Self:
        """Add each row's id to the row numbers in messages.

        Parameters
        ----------
        ids
            One id for each row.
        unit
            What an id names, such as "site".

        Returns
        -------
        Table
            The same cells, with rows labelled as in "12 (site A)".
        """
        rows = [f"{row} ({unit} {label})" for row, label in zip(self.cells.index, ids, strict=True)]
        return replace(self, cells=self.cells.set_axis(rows))

    def has(self, name: str) -> bool:
        """Test whether the table has a column.

        Parameters
        ----------
        name
            The column's header.

        Returns
        -------
        bool
            Whether any header matches.
        """
        return header_key(name) in map(header_key, self.cells.columns)

    def column(self, name: str) -> pd.Series:
        """Get a column's unconverted cells.

        Parameters
        ----------
        name
            The column's header. An exact match comes before one in another letter case.

        Returns
        -------
        pandas.Series
            The cells, by row number.

        Raises
        ------
        InputError
            If no column, or more than one, has that name.
        """
        names = [as_text(column) for column in self.cells.columns]
        found = [n for n, other in enumerate(names) if other == name]
        if not found:
            found = [n for n, other in enumerate(names) if header_key(other) == header_key(name)]
        if not found:
            raise InputError(f"{self.source}: has no column '{name}'. {suggest(name, names)}")
        if len(found) > 1:
            raise InputError(f"{self.source}: has {len(found)} columns '{name}'. Rename them.")
        return self.cells.iloc[:, found[0]]

    def reject(self, bad: ArrayLike, name: str, cause: str, fix: str) -> None:
        """Raise an error that points at the first bad cell of a column, if there is one.

        Parameters
        ----------
        bad
            For each row, whether its cell is at fault.
        name
            The column's header.
        cause
            What is wrong, to follow the cell's value, as in "is negative".
        fix
            A sentence that says what to do.

        Raises
        ------
        InputError
            If any of `bad` is true. The message also lists the other bad rows.
        """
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
        """Refuse a common code for a missing value, such as -999, that was not declared.

        Parameters
        ----------
        values
            The column's numbers.
        name
            The column's header.

        Raises
        ------
        InputError
            If such a code is more than six sd from the mean of the other numbers.
        """
        suspect = np.isin(values, SUSPECT_CODES)
        ordinary = values[np.isfinite(values) & ~suspect]
        if len(ordinary):
            far = np.abs(values - ordinary.mean()) > 6 * ordinary.std()
            fix = "List it under `missing`, or blank it."
            self.reject(far & suspect, name, "looks like a missing code", fix)

    def reject_totals(self, ids: np.ndarray, name: str, unit: str) -> None:
        """Refuse a spreadsheet's row of totals, which would count everything twice.

        Parameters
        ----------
        ids
            The column's ids.
        name
            The column's header.
        unit
            What an id should name, such as "a site".

        Raises
        ------
        InputError
            If an id is "Total", "Sum" or the like.
        """
        totals = pd.Series(ids).str.casefold().isin(TOTALS)
        self.reject(totals, name, f"is a total, not {unit}", "Remove it.")

    def text(self, name: str) -> np.ndarray:
        """Read a column of ids. They stay text, so 007 keeps its zeros and NA is a name.

        Parameters
        ----------
        name
            The column's header.

        Returns
        -------
        numpy.ndarray
            A string for each row.

        Raises
        ------
        InputError
            If a cell is blank.
        """
        text = self._text(name)
        self.reject(text == "", name, "should hold an id", "Fill it in, or remove the row.")
        return text.to_numpy()

    def words(self, name: str) -> np.ndarray:
        """Read a column as text, allowing blanks.

        Parameters
        ----------
        name
            The column's header.

        Returns
        -------
        numpy.ndarray
            A string for each row, which is empty for a blank cell.
        """
        return self._text(name).to_numpy()

    def numbers(self, name: str) -> np.ndarray:
        """Read a column of numbers.

        Parameters
        ----------
        name
            The column's header.

        Returns
        -------
        numpy.ndarray
            A float for each row, with NaN where the value is missing.

        Raises
        ------
        InputError
            If a cell is not a finite number, or its decimal mark is in doubt.
        """
        column = self.column(name)
        if pd.api.types.is_any_real_numeric_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            values = self._parse_numbers(name)
        self.reject(np.isinf(values), name, "is not a finite number", "Correct it.")
        return np.where(np.isin(values, as_numbers(self.missing)), np.nan, values)

    def years(self, name: str) -> np.ndarray:
        """Read a column of four-digit years, or take the years from a column of dates.

        Parameters
        ----------
        name
            The column's header.

        Returns
        -------
        numpy.ndarray
            An integer for each row.

        Raises
        ------
        InputError
            If a cell does not hold exactly one year.
        """
        text = self._text(name)
        years = text.map({value: year_in(value) for value in text.unique()})
        self.reject(years.isna(), name, "is not a year", "Write it with four digits, as in 2009.")
        return years.to_numpy(dtype=int)

    def by_site(self, sites: np.ndarray, values: np.ndarray, name: str) -> pd.Series:
        """Reduce a column to one value for each site.

        Parameters
        ----------
        sites
            Each row's site.
        values
            Each row's value.
        name
            The header of the values' column.

        Returns
        -------
        pandas.Series
            The values, by sorted site.

        Raises
        ------
        InputError
            If a site's rows disagree.
        """
        groups = pd.Series(values).groupby(sites)
        cause = "differs from this site's first row"
        self.reject(groups.transform("first") != values, name, cause, "Give a site one value.")
        return groups.first()

    def melt(self, columns: Sequence[str], keep: Sequence[str], key: str, value: str) -> Self:
        """Stack the columns of a wide table into a long one.

        Parameters
        ----------
        columns
            The columns to stack.
        keep
            The columns to repeat beside each of them.
        key
            The name of the new column that holds the stacked columns' headers.
        value
            The name of the new column that holds their cells.

        Returns
        -------
        Table
            The long table. Its messages name a cell's original row and column.
        """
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
        parsed = self._plain_numbers(name)
        if parsed is not None:
            return parsed
        text = self._text(name).str.replace("\u2212", "-")
        absent = text.str.casefold().isin(NO_NUMBER | {header_key(code) for code in self.missing})
        # A spreadsheet's numeric cells need no parsing, whatever its text cells look like.
        numeric = ~absent & self.column(name).astype(object).map(type).isin([int, float]).to_numpy()
        written = text.mask(absent | numeric, "0")
        decimal = self.decimal or self._decimal_mark(name, written)
        self.reject(
            ~matches(written, _number_pattern(decimal)),
            name,
            "is not a number",
            AS_MISSING,
        )
        plain = written.str.replace(rf"[^\deE+\-{decimal}]", "", regex=True).str.replace(",", ".")
        return plain.mask(numeric, text).mask(absent, "nan").to_numpy().astype(float)

    def _plain_numbers(self, name: str) -> np.ndarray | None:
        """The fast path for numbers whose decimal points leave no doubt. None for any others."""
        column = self.column(name)
        if self.decimal == "," or pd.api.types.infer_dtype(column, skipna=False) != "string":
            return None
        text = column.astype("string[pyarrow]")
        absent = text.isin(["", "NA", "NaN"])
        written = text[~absent]
        if not written.str.fullmatch(PLAIN).all():
            return None
        unambiguous = written.str.contains(".", regex=False) & ~written.str.fullmatch(AMBIGUOUS)
        if not (self.decimal or unambiguous.any()) and written.str.fullmatch(AMBIGUOUS).any():
            return None
        return np.where(absent, "nan", column.to_numpy(object)).astype(float)

    def _decimal_mark(self, name: str, text: pd.Series) -> str:
        """Detect the decimal mark from this column, or failing that from the whole table."""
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
    """Find the year in 2009, 2009.0, X2009, 2009-05-15 or 15/05/2009. None unless there is one."""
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

    The format, encoding, delimiter and decimal mark are detected from the content. The keywords are
    needed only where the file is ambiguous.

    Parameters
    ----------
    file
        The file's path.
    expect
        Names of columns that the table has. They find its header below any title rows.
    sheet
        The Excel sheet, if more than one has the expected columns.
    encoding
        The text encoding, if it is not Unicode or Windows-1252.
    delimiter
        The character between cells, if it is not a comma, semicolon, tab or bar.
    decimal
        The decimal mark, "." or ",", if no cell settles it.
    missing
        Codes for a missing value, beside blank, NA and the like.

    Returns
    -------
    Table
        The cells, which are converted a column at a time.

    Raises
    ------
    InputError
        If the file cannot be read, is too large, has no data, or has a row of another length than
        its header.

    Examples
    --------
    >>> table = eb.read_table("survey.csv", ["site", "count"], missing=[-999])
    >>> counts = table.numbers("count")
    """
    cells, delimiter = read_cells(
        Path(file), expect, sheet=sheet, encoding=encoding, delimiter=delimiter
    )
    return Table(cells, str(file), missing, decimal, delimiter)
