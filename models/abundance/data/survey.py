"""What was surveyed: points with a table of their own, or those of the cells that have a count."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.tables.cells import as_text
from envbayes.data.tables.frames import AXES, id_order
from envbayes.data.tables.tables import Table
from envbayes.models.abundance.data.cells import Cells, read_columns
from envbayes.models.abundance.data.responses import check_responses

MAX_TIMES = 200
MIN_POINTS_A_TIME = 3  # on average. Fewer means that the column dates each point, not each survey.


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """Tows, sets, segments or cells, each with what was found in it.

    Attributes
    ----------
    source, roles
        The table's name in messages, and the column of each role that it has.
    unit
        What one is called, which is also their dimension: "point", or "cell" in the cells' table.
    ids
        Their row numbers from 1, or the cells' ids.
    frame
        The columns that the roles and covariates use.
    response, exposure
        What was found, and the area that was surveyed.
    positions
        (point, 2), of x and y or of longitude and latitude. It has no columns if there are none.
    times, time_index
        The times in order, and each point's place among them. Without any, those are all zero.
    """

    source: str
    roles: Mapping[str, str]
    unit: str
    ids: np.ndarray
    frame: pd.DataFrame
    response: np.ndarray
    exposure: np.ndarray
    positions: np.ndarray
    times: tuple[str, ...] = ()
    time_index: np.ndarray

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def geographic(self) -> bool:
        """Whether the positions are longitudes and latitudes."""
        return "lon" in self.roles

    @property
    def axes(self) -> list[str]:
        """The roles of the two columns of `positions`."""
        return ["lon", "lat"] if self.geographic else ["x", "y"]

    @property
    def variable(self) -> str:
        """The name of the response in the graph and in ArviZ's groups."""
        return "count" if self.unit == "cell" else "response"

    def subset(self, index: np.ndarray) -> Self:
        """Some of the points, with all of the times."""
        arrays = ("ids", "response", "exposure", "positions", "time_index")
        taken = {name: getattr(self, name)[index] for name in arrays}
        return replace(self, frame=self.frame.iloc[index], **taken)

    def time_gaps(self) -> np.ndarray:
        """The gap from each time to the next, in units of the shortest."""
        values = _time_values(self.times)
        if values is None:
            raise InputError(
                f"{self.source}: '{self.roles['time']}' has no order, which \"ar1\" needs. Give "
                'numbers or dates such as 2024-05-01, or set spatiotemporal = "iid".'
            )
        gaps = np.diff(values)
        return gaps / gaps.min()


def survey_of(cells: Cells) -> Survey:
    """The cells that have a count."""
    surveyed = cells.surveyed
    return Survey(
        source=cells.source,
        roles={**cells.roles, "response": cells.roles["count"]},
        unit="cell",
        ids=cells.ids[surveyed],
        frame=cells.frame.iloc[surveyed],
        response=cells.count[surveyed],
        exposure=cells.exposure,
        positions=cells.coordinates[surveyed],
        time_index=np.zeros(len(surveyed), np.int64),
    )


def read_survey(
    table: Table, roles: Mapping[str, str], covariates: Sequence[str], takes_weights: bool
) -> tuple[Survey, list[str]]:
    """Check a table of points, and sort it so that the order of its rows changes no result.

    Parameters
    ----------
    table, roles
        A row for each point, and the column of each role.
    covariates
        The columns that the formula and the smooths use.
    takes_weights
        Whether the family takes a response that is not whole.

    Returns
    -------
    survey : Survey
    notes : list of str
        What was left out.
    """
    response, exposure = _read_effort(table, roles, takes_weights)
    kept = ~np.isnan(response) & (exposure > 0)
    rows, notes = np.arange(1, len(kept) + 1), []
    if not kept.all():
        notes.append(
            f"{(~kept).sum():,} of the survey's points have no response, or a zero with no effort, "
            f"and are left out. Counted from the first, they are {listing(rows[~kept])}."
        )
    frame = read_columns(replace(table, cells=table.cells[kept]), roles, covariates, None)
    times, time_index = _read_times(frame, roles, table.source)
    axes = [roles[role] for role in AXES if role in roles]
    survey = Survey(
        source=table.source,
        roles=dict(roles),
        unit="point",
        ids=rows[kept],
        frame=frame,
        response=response[kept],
        exposure=exposure[kept],
        positions=frame[axes].to_numpy(float),
        times=times,
        time_index=time_index,
    )
    keys = [pd.factorize(column, sort=True)[0] for _, column in frame.items()]
    return survey.subset(np.lexsort([*keys, *survey.positions.T, time_index])), notes


def _read_effort(
    table: Table, roles: Mapping[str, str], takes_weights: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's response, which is NaN if it has none, and the area that was surveyed."""
    response, problems = table.numbers(roles["response"]), Problems()
    with problems.gather():
        check_responses(table, roles["response"], response, takes_weights)
    exposure = np.ones(len(response))
    if name := roles.get("surveyed_area") or roles.get("effort"):
        with problems.gather():
            exposure = table.numbers(name)
            fix = "Correct it, or list it under `missing`."
            table.reject(exposure < 0, name, "is below zero", fix)
            lacking = (np.isnan(exposure) & (response >= 0)) | ((exposure == 0) & (response > 0))
            fix = "Fill it in, or blank the response if the point was not surveyed."
            table.reject(lacking, name, "gives no effort for the point's response", fix)
    problems.raise_any()
    return response, exposure


def _read_times(
    frame: pd.DataFrame, roles: Mapping[str, str], source: str
) -> tuple[tuple[str, ...], np.ndarray]:
    """The distinct times in order, and each row's place among them."""
    if "time" not in roles:
        return (), np.zeros(len(frame), np.int64)
    labels = frame[roles["time"]].map(as_text).to_numpy(str)
    times = np.unique(labels)
    if len(times) > min(MAX_TIMES, max(len(frame) / MIN_POINTS_A_TIME, 1)):
        raise InputError(
            f"{source}: '{roles['time']}' has {len(times):,} times for {len(frame):,} points, and "
            f"each would get its own total. Name a column of up to {MAX_TIMES} years or seasons."
        )
    values = _time_values(times)
    if values is not None and len(np.unique(values)) < len(values):
        twins = times[pd.Series(values).duplicated(keep=False)]
        raise InputError(f"{source}: {listing(twins)} spell one time in two ways. Use one.")
    times = times[id_order(times) if values is None else np.argsort(values)]
    return tuple(times.tolist()), pd.Index(times).get_indexer(labels)


def _time_values(times: Sequence[str] | np.ndarray) -> np.ndarray | None:
    """Times as numbers, if they all are numbers or ISO dates."""
    numbers = pd.to_numeric(pd.Series(times), errors="coerce").to_numpy(float)
    if np.isfinite(numbers).all():
        return numbers
    dates = pd.to_datetime(pd.Series(times), errors="coerce", format="ISO8601", utc=True)
    if dates.isna().any():
        return None
    return ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy(float)
