"""Validity flags beside readings."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError, listing
from envbayes.data.tables.cells import as_text, header_key, is_among
from envbayes.data.tables.tables import Table

# In a column named for validity, 1 is valid. Under any other name, a number could mean either.
VALIDITY = re.compile(r"(is[ _]?)?valid(ity|e|ez|o|ité)?([ _]?(flag|indicator))?|V01 to V24", re.I)
FLAG = re.compile(r"((qc|qa|quality|data|status)[ _]?)?flags?|status|qc|quality", re.IGNORECASE)
VALID, INVALID = {"v", "valid", "good", "ok", "pass"}, {"invalid", "bad", "fail", "suspect"}
# The European Environment Agency's 2 and 3 are valid, but below the limit of detection.
YES, NO = (
    {"1", "2", "3", "y", "yes", "true", "t", "a", "r"},
    {"0", "-1", "-99", "n", "no", "false", "f", "i"},
)


def find_flag(table: Table, value: str | None) -> str | None:
    """The column that is named as a flag of the readings, if there is one."""
    headers = [as_text(name) for name in table.cells.columns if as_text(name) != value]
    own = re.compile(rf"{re.escape(value or 'value')}[ _.]?(flag|qc|status|valid)", re.IGNORECASE)
    found = (
        name for pattern in (own, VALIDITY, FLAG) for name in headers if pattern.fullmatch(name)
    )
    return next(found, None)


def without_invalid(
    table: Table,
    value: str,
    flag: str,
    flags: np.ndarray,
    keep: Sequence[float | str] | None,
    is_named: bool,
    notes: list[str],
) -> Table:
    """Blank the readings that `valid_rows` refuses, unparsed, as they often hold a code."""
    valid = valid_rows(flags, flag, keep, table.source, is_named, notes)
    lost = ~valid & (table.words(value) != "")
    if not lost.any():
        return table
    shown = listing(word or "blank" for word in sorted({*flags[lost]}))
    notes.append(
        f"{lost.sum():,} readings whose flag '{flag}' is {shown} count as missing. To use them, "
        "set `flag_keep`."
    )
    column = table.column(value)
    kept = column.astype(object).where(valid, "")
    return replace(
        table, cells=table.cells.drop(columns=column.name).assign(**{value: kept.values})
    )


def valid_rows(
    flags: np.ndarray,
    name: str,
    keep: Sequence[float | str] | None,
    source: str,
    is_named: bool,
    notes: list[str],
) -> np.ndarray:
    """Which readings a column of flags lets through.

    Parameters
    ----------
    flags, name
        The flags as text, and their header.
    keep
        The user's valid values. By default, the usual ones are known.
    source
        What to call the data in messages.
    is_named
        Whether the user named the column.
    notes
        A note on a flag that cannot be understood, and so is not applied, is appended to it.

    Returns
    -------
    numpy.ndarray
        A Boolean for each flag.

    Raises
    ------
    InputError
        If the column is surely one of validity, but its values are not known.
    """
    codes, held = pd.factorize(flags)
    if keep:
        valid = is_among(held, keep)
        if not valid.any():
            raise InputError(f"{source}: '{name}' holds {listing(held)}. Change `flag_keep`.")
        return valid[codes]
    words = np.array([*map(header_key, held)], object)
    is_validity = bool(VALIDITY.fullmatch(name) or name.casefold().endswith("valid"))
    good, bad = (VALID | YES, INVALID | NO) if is_validity else (VALID, INVALID)
    if "v" in words:  # as in Spain, where any other letter is a reason for rejection
        good, bad = {"v"}, {word for word in words if is_validity or word in INVALID | {"n", "i"}}
    if {*words} - {""} <= good | bad:
        # Where only failures are marked, a blank is valid.
        return np.isin(words, [*good] if good & {*words} else [""])[codes]
    advice = f"'{name}' holds {listing(word or 'blank' for word in held)}"
    if is_named or is_validity:
        raise InputError(f"{source}: {advice}. Set `flag_keep` to its values at valid readings.")
    if len(held) > 1:
        notes.append(f"{advice}, and is not applied. To obey it, set `flag_keep`.")
    return np.ones(len(flags), bool)
