"""Limits on size. Work that would exhaust the memory is refused before it starts."""

import gzip
import io
import zipfile
from pathlib import Path

from envbayes.data.core.errors import InputError

MAX_FILE_BYTES = 2_000_000_000  # of a file that is read whole, once unpacked
# Beyond the first size, a packed file may grow by the second factor. Tables grow far less.
ALWAYS_ALLOWED_BYTES, MAX_GROWTH = 30_000_000, 100
MAX_CELLS, BYTES_PER_CELL = 100_000_000, 100
MAX_VALUES, BYTES_PER_VALUE = 500_000_000, 24  # of a NetCDF field that is read whole
MAX_AXIS = 50_000_000


def format_bytes(n_bytes: float) -> str:
    """Format a size in MB or GB."""
    gb = n_bytes / 1e9
    if gb >= 10:
        return f"{gb:,.0f} GB"
    if gb >= 1:
        return f"{gb:.1f} GB"
    return f"{1000 * gb:.0f} MB"


def check_size(what: str, count: float, limit: float, n_bytes: float, fix: str) -> None:
    """Refuse work that would need too much memory.

    Parameters
    ----------
    what
        What is counted, with {} where the count goes, as in "{} cells".
    count
        How many there would be.
    limit
        The largest count that is allowed.
    n_bytes
        The memory that each needs.
    fix
        A sentence that says how to bring the count down.

    Raises
    ------
    InputError
        If `count` exceeds `limit`.
    """
    if count > limit:
        before, _, after = what.rpartition("{}")
        raise InputError(
            f"{before}{count:,.0f}{after} would need {format_bytes(count * n_bytes)} of memory, "
            f"and the limit is {limit:,.0f}. {fix}"
        )


def check_cells(path: Path, count: int) -> None:
    """Refuse a table of more than `MAX_CELLS` cells."""
    fix = "Remove unused columns and stray cells, or split the table."
    check_size(f"{path}: {{}} cells", count, MAX_CELLS, BYTES_PER_CELL, fix)


def check_values(source: object, count: int) -> None:
    """Refuse to load a field of more than `MAX_VALUES` values."""
    fix = "Read a smaller region or a shorter period."
    check_size(f"{source}: {{}} values", count, MAX_VALUES, BYTES_PER_VALUE, fix)


def check_file(path: Path, size: int) -> None:
    """Refuse to load a file of more than `MAX_FILE_BYTES` bytes."""
    check_size(f"{path}: {{}} bytes", size, MAX_FILE_BYTES, 10, "Split the file.")


def gunzip(path: Path, content: bytes) -> bytes:
    """Decompress gzip content, stopping at the size limit, since its declared size may be false."""
    with gzip.GzipFile(fileobj=io.BytesIO(content)) as packed:
        unpacked = packed.read(min(_max_unpacked(len(content)), MAX_FILE_BYTES) + 1)
    check_unpacked(path, len(content), len(unpacked))
    return unpacked


def check_archive(path: Path, content: bytes) -> None:
    """Refuse a zip archive that would unpack to too much.

    The declared sizes are enough, since `zipfile` never unpacks more than an entry declares.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_unpacked(path, len(content), sum(entry.file_size for entry in archive.infolist()))


def check_unpacked(path: Path, packed: int, unpacked: int) -> None:
    """Refuse a file that is too large once unpacked, or is compressed implausibly well."""
    if unpacked > _max_unpacked(packed):
        raise InputError(
            f"{path}: its {packed:,} bytes would unpack to {format_bytes(unpacked)} or more, over "
            f"{MAX_GROWTH} times their size. If you trust the file, save it uncompressed."
        )
    check_file(path, unpacked)


def _max_unpacked(packed: int) -> int:
    return max(ALWAYS_ALLOWED_BYTES, MAX_GROWTH * packed)
