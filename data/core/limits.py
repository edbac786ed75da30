"""Limits on size. Work that would exhaust the memory is refused before it starts."""

import gzip
import io
import zipfile
from pathlib import Path

from envbayes.data.core.errors import InputError

MAX_FILE_BYTES = 2_000_000_000  # of a file that is read whole, once unpacked
# Beyond the first size, a packed file may grow by the second factor. Tables grow far less.
ANY_GROWTH, MAX_GROWTH = 30_000_000, 100
MAX_CELLS, BYTES_A_CELL = 100_000_000, 100
MAX_VALUES, BYTES_A_VALUE = 500_000_000, 24  # of a NetCDF field that is read whole
MAX_AXIS = 50_000_000


def memory(n_bytes: float) -> str:
    gb = n_bytes / 1e9
    return f"{gb:,.0f} GB" if gb >= 10 else f"{gb:.1f} GB" if gb >= 1 else f"{1000 * gb:.0f} MB"


def check_size(what: str, count: float, most: float, n_bytes: float, fix: str) -> None:
    """`what` has {} where the count goes, and `n_bytes` is the memory for each one."""
    if count > most:
        before, _, after = what.rpartition("{}")
        raise InputError(
            f"{before}{count:,.0f}{after} would need {memory(count * n_bytes)} of memory, and the "
            f"limit is {most:,.0f}. {fix}"
        )


def check_cells(path: Path, count: int) -> None:
    fix = "Remove unused columns and stray cells, or split the table."
    check_size(f"{path}: {{}} cells", count, MAX_CELLS, BYTES_A_CELL, fix)


def check_values(source: object, count: int) -> None:
    fix = "Read a smaller region or a shorter period."
    check_size(f"{source}: {{}} values", count, MAX_VALUES, BYTES_A_VALUE, fix)


def check_file(path: Path, size: int) -> None:
    check_size(f"{path}: {{}} bytes", size, MAX_FILE_BYTES, 10, "Split the file.")


def gunzip(path: Path, content: bytes) -> bytes:
    """The size that a gzip file declares may be false, so it is unpacked only up to the limit."""
    with gzip.GzipFile(fileobj=io.BytesIO(content)) as packed:
        whole = packed.read(min(_most_unpacked(len(content)), MAX_FILE_BYTES) + 1)
    check_unpacked(path, len(content), len(whole))
    return whole


def check_archive(path: Path, content: bytes) -> None:
    """`zipfile` never unpacks more than an entry declares."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_unpacked(path, len(content), sum(one.file_size for one in archive.infolist()))


def check_unpacked(path: Path, packed: int, unpacked: int) -> None:
    if unpacked > _most_unpacked(packed):
        raise InputError(
            f"{path}: its {packed:,} bytes would unpack to {memory(unpacked)} or more, over "
            f"{MAX_GROWTH} times their size. If you trust the file, save it uncompressed."
        )
    check_file(path, unpacked)


def _most_unpacked(packed: int) -> int:
    return max(ANY_GROWTH, MAX_GROWTH * packed)
