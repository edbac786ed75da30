"""The cells of Excel and Parquet files, which are measured before they are unpacked."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from envbayes.data.core.errors import InputError, suggest
from envbayes.data.core.limits import check_archive, check_cells, check_file, check_unpacked

if TYPE_CHECKING:
    import pyarrow
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

type Row = tuple[int, list[Any]]  # its number in the file, and its cells


def read_parquet(path: Path, content: bytes) -> pd.DataFrame:
    """Read a Parquet file's cells, with rows numbered from 1 and any named index as columns."""
    from pyarrow import ArrowException, parquet

    try:
        metadata = parquet.read_metadata(io.BytesIO(content))
        check_cells(path, metadata.num_rows * metadata.num_columns)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        check_unpacked(path, len(content), sum(group.total_byte_size for group in groups))
        encoded = parquet.read_table(io.BytesIO(content), read_dictionary=metadata.schema.names)
        check_file(path, _text_size(encoded))
        del encoded  # frees its memory before the file is read in full
        frame = pd.read_parquet(io.BytesIO(content))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, ArrowException) as error:
        raise InputError(f"{path}: is a damaged Parquet file ({error}). Save it again.") from None
    frame = frame.reset_index(drop=not any(frame.index.names))
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _text_size(table: "pyarrow.Table") -> int:
    """The bytes of text once expanded. One long word that is stored once may fill every row."""
    from pyarrow import compute, types

    coded = [
        chunk
        for column in table.columns
        for chunk in column.chunks
        if types.is_dictionary(chunk.type)
    ]
    sizes = (compute.binary_length(chunk.dictionary).take(chunk.indices) for chunk in coded)
    return sum(size.sum().as_py() or 0 for size in sizes)


def read_sheets(path: Path, content: bytes, sheet: str | None) -> dict[str, list[Row]]:
    """Read the non-empty rows of one sheet, or of each if `sheet` is None, padded to one width."""
    import openpyxl

    try:
        check_archive(path, content)
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            names = [worksheet.title for worksheet in book.worksheets]
            if sheet not in (None, *names):
                raise InputError(f"{path}: has no sheet '{sheet}'. {suggest(sheet, names)}")
            sheets = {name: [*_rows(path, book[name])] for name in names if sheet in (None, name)}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, SyntaxError, TypeError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{path}: is an archive, not an Excel workbook. Unpack it, or save it as .xlsx or CSV."
        ) from None
    for rows in sheets.values():
        width = max((len(cells) for _, cells in rows), default=0)
        for _, cells in rows:
            cells += [""] * (width - len(cells))
    return sheets


def _rows(path: Path, sheet: "ReadOnlyWorksheet") -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare wrong ones
    width = 1
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        width = max(width, len(row))
        check_cells(path, number * width)
        if any(cell is not None for cell in row):
            yield number, ["" if cell is None else cell for cell in row]
