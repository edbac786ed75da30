"""The two layouts of the input: one table of cells, or a survey's table beside that of its map."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.core.sources import POSITIONS
from envbayes.data.space.neighbours import as_points
from envbayes.data.tables.cells import header_key
from envbayes.data.tables.frames import AXES, as_table, levels_in, to_dataset
from envbayes.data.tables.tables import Table
from envbayes.inference.core.declarations import Labelled
from envbayes.models.abundance.data.cells import Cells, read_cells
from envbayes.models.abundance.data.survey import Survey, read_survey, survey_of
from envbayes.models.abundance.options import (
    SURVEY_ROLES,
    AbundanceColumns,
    SurveyColumns,
    TwoTableColumns,
)

ALTERNATIVE_ROLES = (("effort",), ("surveyed_area",)), POSITIONS
NO_CELLS = (
    "cells: is missing, and a total needs a map to add up. Give [data.cells], or `cells`: a table "
    "with a row for each cell of the area, with its covariates, position and `area`."
)
MAX_EXTENT_RATIO = 100  # between the two tables' positions. More means that their units differ.
MAX_SHARE_OFF_MAP = 0.2  # of the points, that may lie far from every cell without a note
OFF_MAP = 3  # cells' spacings


class Labelling(NamedTuple):
    """A table, and the column of each of its roles."""

    table: Table
    roles: dict[str, str]


class Tables(NamedTuple):
    """The checked tables, the form in which a fit saves them, and what was assumed."""

    cells: Cells | None
    survey: Survey
    arrays: dict[str, Labelled]
    notes: list[str]


def find_roles(
    inputs: Mapping[str, Any], columns: Mapping[str, Any]
) -> tuple[Labelling | None, Labelling | None]:
    """The cells and the survey, with each role's column: as named, as saved, or by its name.

    Parameters
    ----------
    inputs, columns
        The constructor's data arguments, and the roles that were named.

    Returns
    -------
    cells, survey : Labelling or None
    """
    keys = TwoTableColumns.model_fields
    apart = TwoTableColumns.parse(
        {k: v for k, v in columns.items() if k in keys}, "columns"
    ).named()
    shared = {key: name for key, name in columns.items() if key not in keys and name is not None}
    if inputs["survey"] is None:
        return _one_table(inputs["cells"], shared, apart), None

    survey, survey_roles = as_table(inputs["survey"], "survey")
    survey_roles |= {key: shared.pop(key) for key in SURVEY_ROLES if key in shared}
    if "count" in survey_roles:
        survey_roles["response"] = survey_roles.pop("count")
    survey_roles |= {key.removeprefix("survey_"): name for key, name in apart.items()}
    cell_time = survey_roles.pop("cell_time", None)
    if cell_time and "time" not in survey_roles:
        raise InputError("the cells have a `time`, but the survey has none. Name its column too.")
    cells = None
    if inputs["cells"] is not None:
        cells = _map_table(inputs["cells"], shared, cell_time, survey_roles)
    if not survey_roles.keys() & set(AXES):
        survey_roles |= _same_positions(survey, cells.roles if cells else shared)
    # A column that is called `time` is more often a tow's hour than its survey's year.
    roles = SurveyColumns.parse(survey_roles, "survey").find(survey, ALTERNATIVE_ROLES, {"time"})
    if "response" not in roles and not survey.has("count"):
        raise InputError(f"{survey.source}: name the column of counts or weights as `response`.")
    return cells, Labelling(survey, {"response": "count"} | roles)


def read_tables(
    cells: Labelling | None, points: Labelling | None, covariates: Sequence[str], weights: bool
) -> Tables:
    """Check the tables, each alone and then against the other.

    Parameters
    ----------
    cells, points
        What `find_roles` returns.
    covariates
        The columns that the formula and the smooths use.
    weights
        Whether the family takes a response that is not whole.

    Returns
    -------
    Tables
    """
    if points is None:
        assert cells is not None
        _check_not_a_covariate(cells.roles["count"], covariates)
        checked = read_cells(*cells, covariates, takes_weights=weights)
        saved = to_dataset(checked.rows, cells.roles)
        return Tables(checked, survey_of(checked), {"cells": saved}, list(checked.notes))

    _check_not_a_covariate(points.roles["response"], covariates)
    survey, notes = read_survey(*points, covariates, weights)
    # A row that was left out is saved blank, so that the others keep their numbers.
    rows = survey.frame.set_axis(survey.ids).reindex(range(1, len(points.table.cells) + 1))
    arrays: dict[str, Labelled] = {"survey": to_dataset(rows, points.roles)}
    if cells is None or not len(survey):
        return Tables(None, survey, arrays, notes)
    checked = read_map(*cells, covariates, survey)
    problems = Problems()
    for compare in (_compare_positions, _compare_areas):
        with problems.gather():
            notes += compare(checked, survey)
    with problems.gather():
        notes += _compare_covariates(checked, survey, covariates)
    if checked.times is not None and (absent := sorted({*survey.times} - {*checked.times})):
        problems.add(f"{checked.source}: has no rows for {listing(absent)}. Give every time's.")
    problems.raise_any()
    arrays["cells"] = to_dataset(checked.rows, cells.roles)
    return Tables(checked, survey, arrays, notes)


def read_map(
    table: Table, roles: Mapping[str, str], covariates: Sequence[str], survey: Survey
) -> Cells:
    """Check cells that are only to be predicted, against the survey's columns and times."""
    time = survey.roles.get("time")
    if time is not None and time in covariates and not table.has(time):
        raise InputError(
            f"options: each '{time}' has a level already, as it is the survey's `time`. Take it "
            "out of `formula` and `smooth`, or give the cells a row for each time."
        )
    if lacking := [f"'{name}'" for name in covariates if not table.has(name)]:
        raise InputError(
            f"{table.source}: has no column {listing(lacking)}, which the model needs in every "
            "cell to predict it. Add it, or take it out of `formula` and `smooth`."
        )
    if not len(table.cells):
        raise InputError(f"{table.source}: has no rows. Give one for each cell.")
    levels = levels_in(survey.frame)
    for name in covariates:
        if name in levels:
            words = table.words(name)
            fix = f"Merge it with one of {listing(levels[name])}, or remove those cells."
            unseen = ~np.isin(words, list(levels[name])) & (words != "")
            table.reject(unseen, name, "is a category that the survey never met", fix)
    cells = read_cells(table, roles, covariates, levels)
    if cells.times is not None:
        unknown = ~np.isin(cells.times, survey.times)[cells.in_file_order]
        fix = f"Use one of {listing(survey.times)}, or remove the row."
        table.reject(unknown, roles["time"], "is not a time of the survey", fix)
    return cells


def nearest_cells(cells: Cells, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    """Each point's distance to the nearest cell, and that cell's index."""
    tree = KDTree(_cartesian(cells.coordinates, cells.geographic))
    return tree.query(_cartesian(survey.positions, survey.geographic))


def _cartesian(positions: np.ndarray, geographic: bool) -> np.ndarray:
    return as_points(positions[:, 0], positions[:, 1], geographic)


def _one_table(cells: Any, shared: dict[str, str], apart: dict[str, str]) -> Labelling:
    if cells is None:
        raise InputError(NO_CELLS)
    if "response" in apart:
        shared["count"] = apart.pop("response")
    if apart:
        raise InputError(
            f"`{next(iter(apart)).removeprefix('cell_')}` needs a survey with a table of its own. "
            "Give the surveyed rows as [data.survey], or `survey`, and the map as the cells."
        )
    table, saved = as_table(cells, "cells")
    named = AbundanceColumns.parse(saved | shared, "columns")
    return Labelling(table, named.find(table, ALTERNATIVE_ROLES))


def _map_table(
    cells: Any, shared: Mapping[str, str], time: str | None, survey_roles: Mapping[str, str]
) -> Labelling:
    """The cells beside a survey, which have no counts or effort but may have times."""
    table, saved = as_table(cells, "cells")
    named = {key: name for key, name in (saved | dict(shared)).items() if key not in SURVEY_ROLES}
    saved_time = named.pop("time", None)
    if not named.keys() & set(AXES):
        named |= _same_positions(table, survey_roles)
    roles = AbundanceColumns.parse(named, "columns").find(table, (POSITIONS,), SURVEY_ROLES)
    del roles["count"]
    time = time or saved_time or survey_roles.get("time")
    if time and (table.has(time) or time != survey_roles.get("time")):
        roles["time"] = time
    return Labelling(table, roles)


def _same_positions(table: Table, other: Mapping[str, str]) -> dict[str, str]:
    """The other table's kind of position, if this one has it: by those columns, or by role."""
    axes = [role for role in AXES if role in other]
    for names in ([other[role] for role in axes], axes):
        if all(map(table.has, names)):
            return dict(zip(axes, names, strict=True))
    return {}


def _check_not_a_covariate(response: str, covariates: Sequence[str]) -> None:
    if header_key(response) in map(header_key, covariates):
        raise InputError(f"options: '{response}' is the count or weight. It cannot be a covariate.")


def _compare_positions(cells: Cells, survey: Survey) -> list[str]:
    if not cells.positions:
        return []
    notes = []
    places = cells.coordinates
    distinct = np.unique(places, axis=0)
    if cells.times is None and len(distinct) <= len(cells) / 2:
        notes.append(
            f"The {len(cells):,} cells have only {len(distinct):,} positions, and all are added "
            "up. If they repeat for each time, name the `time` of both tables."
        )
    if not survey.positions.size:
        return notes
    fix = "Give both in the same units and projection."
    if cells.geographic != survey.geographic:
        kinds = ["lon and lat" if table.geographic else "x and y" for table in (survey, cells)]
        raise InputError(
            f"the survey's positions are {kinds[0]}, but the cells' are {kinds[1]}. {fix}"
        )

    centres, points = (_cartesian(xy, cells.geographic) for xy in (distinct, survey.positions))
    small, large = sorted(np.linalg.norm(np.ptp(xy, axis=0)) for xy in (centres, points))
    gaps = nearest_cells(cells, survey)[0]
    if gaps.min() > large / 2 or large > MAX_EXTENT_RATIO * small > 0:
        raise InputError(
            f"the survey's positions ({_ranges(survey.positions)}) do not match the cells' "
            f"({_ranges(places)}). {fix}"
        )
    spacing = np.median(KDTree(centres).query(centres, 2)[0][:, 1])
    off_map = np.mean(gaps > OFF_MAP * spacing)
    if off_map > MAX_SHARE_OFF_MAP:
        notes.append(
            f"{off_map:.0%} of the survey's points lie far from every cell. They are fitted, but "
            "the total covers only the cells. Check that both have the same units and projection."
        )
    return notes


def _compare_areas(cells: Cells, survey: Survey) -> list[str]:
    effort = survey.roles.get("surveyed_area") or survey.roles.get("effort")
    if not cells.area.any():
        raise InputError(f"{cells.source}: every cell's area is zero. Correct it.")
    if effort is None:
        if "area" not in cells.roles:
            return [
                "No effort or area is named, so a total adds up a point's response in each cell."
            ]
        return [f"No effort is named, so the response is per unit of '{cells.roles['area']}'."]
    if "area" not in cells.roles:
        return [f"The cells have no `area`, so each counts as one unit of '{effort}'."]
    typical = np.median(survey.exposure)
    if len(cells) > 1 and typical > cells.area.sum():
        raise InputError(
            f"{survey.source}: a typical '{effort}' is {typical:,.6g}, which is more than the "
            f"whole map's {cells.area.sum():,.6g}. Give it in the units of '{cells.roles['area']}'."
        )
    if "effort" in survey.roles:
        return [f"'{effort}' is taken to be an area, in the units of '{cells.roles['area']}'."]
    return []


def _compare_covariates(cells: Cells, survey: Survey, covariates: Sequence[str]) -> list[str]:
    """A covariate that the survey spans in under half of the map may differ in sign or units."""
    notes = []
    for name in covariates:
        mapped, surveyed = cells.frame[name], survey.frame[name]
        if surveyed.dtype.kind != "f":
            continue
        inside = mapped.between(surveyed.min(), surveyed.max()).mean()
        ranges = f"{_ranges(mapped)} in the cells, but {_ranges(surveyed)} in the survey"
        if mapped.min() > surveyed.max() or mapped.max() < surveyed.min():
            raise InputError(f"'{name}' is {ranges}. Give both the same units and sign.")
        if inside < 0.5:
            notes.append(
                f"'{name}' is {ranges}, which spans {inside:.0%} of them. Check its units."
            )
    return notes


def pooled_times_note(points: Labelling) -> list[str]:
    """A note if a column looks like a survey's years, and none is named as its `time`."""
    if "time" in points.roles:
        return []
    for header in map(str, points.table.cells.columns):
        is_time = re.fullmatch(r"(survey.?)?(year|yr|season)", header, re.IGNORECASE)
        if is_time and points.table.column(header).nunique() > 1:
            return [f"Every '{header}' is pooled in one total. For one each, name it as `time`."]
    return []


def _ranges(values: Any) -> str:
    columns = np.asarray(values).reshape(len(values), -1).T
    return " by ".join(f"{column.min():.7g} to {column.max():.7g}" for column in columns)
