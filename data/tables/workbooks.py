"""The cells of Excel and Parquet files, which are measured before they are unpacked."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from envbayes.data.core.errors import InputError, suggest
from envbayes.data.core.limits import check_archive, check_cells, check_file, check_unpacked

type Row = tuple[int, list[Any]]  # its number in the file, and its cells


def read_parquet(path: Path, content: bytes) -> pd.DataFrame:
    from pyarrow import ArrowException, parquet

    try:
        about = parquet.read_metadata(io.BytesIO(content))
        check_cells(path, about.num_rows * about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        check_unpacked(path, len(content), sum(one.total_byte_size for one in groups))
        check_file(
            path,
            _text_size(parquet.read_table(io.BytesIO(content), read_dictionary=about.schema.names)),
        )
        frame = pd.read_parquet(io.BytesIO(content))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, ArrowException) as error:
        raise InputError(f"{path}: is a damaged Parquet file ({error}). Save it again.") from None
    frame = frame.reset_index(drop=not any(frame.index.names))
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _text_size(table: Any) -> int:
    """One long word that is stored once may stand in every row."""
    from pyarrow import compute, types

    coded = [
        one for column in table.columns for one in column.chunks if types.is_dictionary(one.type)
    ]
    sizes = (compute.binary_length(one.dictionary).take(one.indices) for one in coded)
    return sum(one.sum().as_py() or 0 for one in sizes)


def read_sheets(path: Path, content: bytes, sheet: str | None) -> dict[str, list[Row]]:
    """Each sheet's rows that hold something, all of one width."""
    import openpyxl

    try:
        check_archive(path, content)
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            names = [one.title for one in book.worksheets]
            if sheet not in (None, *names):
                raise InputError(f"{path}: has no sheet '{sheet}'. {suggest(sheet, names)}")
            found = {name: [*_rows(path, book[name])] for name in names if sheet in (None, name)}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, SyntaxError, TypeError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{path}: is an archive, not an Excel workbook. Unpack it, or save it as .xlsx or CSV."
        ) from None
    for rows in found.values():
        width = max((len(cells) for _, cells in rows), default=0)
        for _, cells in rows:
            cells += [""] * (width - len(cells))
    return found


def _rows(path: Path, sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare wrong ones
    width = 1
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        width = max(width, len(row))
        check_cells(path, number * width)
        if any(cell is not None for cell in row):
            yield number, ["" if cell is None else cell for cell in row]
