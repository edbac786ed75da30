"""A table of cells: checked, and put in a fixed order so that a file's own changes no result."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.tables.frames import (
    AXES,
    Levels,
    checked_column,
    id_order,
    levels_in,
    read_positions,
)
from envbayes.data.tables.tables import Table

MAX_COUNT = 2**31 - 1
MAX_REGIONS = 2000  # each keeps all its draws
ROUNDING = 1e-6


class Cells:
    """Arrays over cells, sorted by id. `in_file_order` takes one back to the user's order.

    `effort` is the share of a cell that was surveyed, or 0. Further cells to predict come with the
    fitted `levels` and no counts, and any effort of theirs is only planned.
    """

    def __init__(
        self,
        table: Table,
        roles: Mapping[str, str],
        columns: Sequence[str],
        levels: Levels | None = None,
    ) -> None:
        self.source, self.roles, self.notes = table.source, dict(roles), list[str]()
        ids = self._ids(table)
        table = table.naming(ids, "cell") if "cell" in roles else table
        self.given = self._frame(table, columns, levels)
        self.levels = levels_in(self.given)
        count, effort, area = self._survey(table, ids)
        order = id_order(ids)
        self.in_file_order = np.argsort(order)
        self.ids, self.frame = ids[order], self.given.iloc[order]
        self.count, self.effort, self.area = count[order], effort[order], area[order]
        self.surveyed = np.flatnonzero((self.effort > 0) & ("count" in roles))
        self.axes = [role for role in AXES if role in roles]
        self.positions = [self.frame[roles[role]].to_numpy(float) for role in self.axes]
        names = table.words(roles["region"])[order] if "region" in roles else np.full(len(ids), "")
        self.regions = pd.Series(names).groupby(names).indices
        self.regions.pop("", None)
        if len(self.regions) > MAX_REGIONS:
            raise InputError(
                f"{self.source}: '{roles['region']}' names {len(self.regions):,} regions. Merge "
                f"them into {MAX_REGIONS:,} or fewer."
            )

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def geographic(self) -> bool:
        return "lon" in self.roles

    @property
    def exposure(self) -> np.ndarray:
        """The area that was surveyed, in the cells that were."""
        return (self.effort * self.area)[self.surveyed]

    def _ids(self, table: Table) -> np.ndarray:
        if "cell" not in self.roles:
            return np.arange(1, len(table.cells) + 1).astype(str)
        ids = table.text(self.roles["cell"])
        table.reject_totals(ids, self.roles["cell"], "a cell")
        fix = "Give each cell one row, with its visits' counts and efforts added up."
        table.reject(pd.Series(ids).duplicated(), self.roles["cell"], "is listed twice", fix)
        return ids.astype(str)

    def _frame(self, table: Table, columns: Sequence[str], levels: Levels | None) -> pd.DataFrame:
        values, problems = {}, Problems()
        for role, name in self.roles.items():
            if role in AXES:
                continue
            with problems.gather():
                read = table.words if role in ("cell", "region") else table.numbers
                values[name] = read(name)
                if role == "area":
                    table.reject(np.isnan(values[name]), name, "is missing", "Fill it in.")
        with problems.gather():
            values |= read_positions(table, self.roles)
        for name in columns:
            with problems.gather():
                values[name] = checked_column(table, name, levels)
        problems.raise_any()
        return pd.DataFrame(values, table.cells.index)

    def _survey(self, table: Table, ids: np.ndarray) -> tuple[np.ndarray, ...]:
        roles, problems = self.roles, Problems()

        def column(role: str, otherwise: float) -> np.ndarray:
            if role in roles:
                return self.given[roles[role]].to_numpy(float)
            return np.full(len(ids), otherwise)

        def refuse(role: str, bad: np.ndarray, cause: str, fix: str) -> None:
            if role in roles:
                with problems.gather():
                    table.reject(bad, roles[role], cause, fix)

        count, area = column("count", np.nan), column("area", 1.0)
        kind = "surveyed_area" if "surveyed_area" in roles else "effort"
        effort, has_count = column(kind, 1.0), ~np.isnan(count)
        whole = area if kind == "surveyed_area" else np.ones(len(ids))
        bad = has_count & ((count < 0) | (count % 1 != 0) | (count > MAX_COUNT))
        refuse("count", bad, "is not a count", "Correct it, or list it under `missing`.")
        refuse("area", area < 0, "is below zero", "Correct it.")
        refuse("area", (area == 0) & (count > 0), "leaves no room for the count", "Correct it.")
        refuse(kind, effort < 0, "is below zero", "Correct it, or list it under `missing`.")
        fix = (
            "Give it in the units of `area`."
            if kind == "surveyed_area"
            else "Give a share from 0 to 1, or name the column as `surveyed_area`."
        )
        refuse(kind, effort > whole * (1 + ROUNDING), "is more than the whole cell", fix)
        refuse(
            kind,
            (has_count & np.isnan(effort)) | ((count > 0) & (effort == 0)),
            "gives no effort for the cell's count",
            "Fill it in, or blank the count if the cell was not surveyed.",
        )
        problems.raise_any()
        with np.errstate(all="ignore"):
            effort = np.where(area > 0, np.nan_to_num(effort / whole).clip(max=1), 0)
        if "count" not in roles:
            return np.zeros(len(ids)), effort if kind in roles else 0 * effort, area
        if kind not in roles:
            self.notes.append("No effort is named, so a count is taken to cover its whole cell.")
        for some, what in (
            (has_count & (effort == 0), "a zero with no effort or no area"),
            (~has_count & (effort > 0) & (kind in roles), "effort but no count"),
        ):
            if some.any():
                self.notes.append(f"Cells with {what} count as not surveyed: {listing(ids[some])}.")
        return np.nan_to_num(count), np.where(has_count, effort, 0.0), area
