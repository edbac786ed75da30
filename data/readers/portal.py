"""Hourly files from Air Quality Ontario: blocks of days, each below its station's details."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from envbayes.data.core.errors import InputError, listing
from envbayes.data.tables.cells import as_text, decode, header_key, read_bytes
from envbayes.data.tables.tables import Table

HOURS = [f"H{hour:02d}" for hour in range(1, 25)]
COLUMNS = ["Station ID", "Pollutant", "Date", *HOURS]
HEADER = re.compile(r'station id[" ]*([,;\t])[" ]*pollutant\W+date\W+h01', re.IGNORECASE)
CODES = (9999, -999)


class Portal(NamedTuple):
    """A portal file's rows, its stations' (lon, lat) by id, and notes on any rows left out."""

    table: Table
    positions: dict[str, tuple[float, float]]
    notes: list[str]


def read_portal(
    path: Path,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str | float] = (),
) -> Portal | None:
    """Read a file from Air Quality Ontario.

    Parameters
    ----------
    path, encoding, decimal, missing
        See `read_table`.

    Returns
    -------
    Portal or None
        None if the file has another layout.

    Raises
    ------
    InputError
        If a row lacks some hours, or the file mixes pollutants.
    """
    content = read_bytes(path)
    header = HEADER.search(content[:10_000].replace(b"\0", b"").decode("latin-1"))
    if not header:
        return None
    text = io.StringIO(decode(path, content, encoding), newline="")
    rows, positions = {}, {}
    details: dict[str, str] = {}
    for number, cells in enumerate(csv.reader(text, delimiter=header[1]), 1):
        first, second, *_rest = *map(as_text, cells[:2]), "", ""
        if first.isdecimal():
            if len(cells) < len(COLUMNS) or any(map(as_text, cells[len(COLUMNS) :])):
                raise InputError(f"{path}, row {number}: does not have 24 hours. Complete it.")
            rows[number] = cells[: len(COLUMNS)]
            if position := _position(details):
                positions[first] = position
            details = {}
        else:
            details[header_key(first)] = second
    frame = pd.DataFrame([*rows.values()], [*rows], COLUMNS, object)
    pollutants = frame["Pollutant"].map(header_key).unique()
    if len(pollutants) > 1:
        raise InputError(f"{path}: mixes the pollutants {listing(pollutants)}. Give one.")
    # The portal itself sometimes gives two days one date, so that is not the user's to fix.
    frame, notes = frame.drop_duplicates(), []
    twice = frame.duplicated(COLUMNS[:3], keep=False)
    if twice.any():
        notes.append(
            f"{path.name}: rows {listing(frame.index[twice])} share a date ("
            f"{listing(frame['Date'][twice].unique())}) but differ, so they count as missing."
        )
    table = Table(frame[~twice], str(path), (*CODES, *missing), decimal, header[1])
    return Portal(table, positions, notes)


def _position(details: dict[str, str]) -> tuple[float, float] | None:
    try:
        lon, lat = (float(details[key].replace(",", ".")) for key in ("longitude", "latitude"))
    except (KeyError, ValueError):
        return None
    return lon, lat
