"""The constructor's inputs, as the frozen value that the rest of the package reads."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.core.sources import POSITIONS
from envbayes.data.space.shapes import outlines
from envbayes.data.tables.formulas import Formula
from envbayes.data.tables.frames import as_table, to_dataset
from envbayes.data.tables.tables import Table
from envbayes.inference.core.declarations import ModelData
from envbayes.models.clusters.data.adjustment import Adjustment
from envbayes.models.clusters.data.areas import Areas, Roles, read_areas
from envbayes.models.clusters.data.windows import time_intervals
from envbayes.models.clusters.options import AreaColumns, ClustersOptions

type AreasTable = pd.DataFrame | Table | xr.Dataset

ALTERNATIVE_ROLES = (("population",), ("controls",)), POSITIONS
DENOMINATORS = {"population", "controls", "expected"}


@dataclass(frozen=True, eq=False, kw_only=True)
class ClustersData(ModelData):
    """The checked data of a cluster scan.

    Attributes
    ----------
    areas
        The cases and positions.
    outlines
        Each area's Shapely geometry, if there are shapes.
    adjustment
        The regression that gives the expected cases.
    intervals
        (interval, 2): the first period of each run to scan, and one past its last.
    """

    areas: Areas
    outlines: np.ndarray | None
    adjustment: Adjustment
    intervals: np.ndarray


def find_roles(areas: AreasTable, columns: Mapping[str, Any]) -> tuple[Table, Roles]:
    """The table, and the column of each role: as named, as saved, or by the role's own name."""
    table, saved = as_table(areas, "areas")
    named = AreaColumns.parse({**saved, **columns}, "columns")
    skip = {"strata"}
    if DENOMINATORS & named.named().keys():
        skip |= DENOMINATORS
    return table, named.find(table, ALTERNATIVE_ROLES, skip)


def build_data(
    table: Table, roles: Roles, shapes: xr.Dataset | None, options: ClustersOptions
) -> ClustersData:
    """Check the table and any shapes against each other, and against the options."""
    areas = read_areas(table, roles, Formula(options.formula, stateful=True).columns)
    arrays = {"areas": to_dataset(areas.rows, roles)}
    notes = areas.notes()
    geometries = None
    problems = Problems()
    with problems.gather():
        if shapes is not None:
            arrays["shapes"] = shapes
            geometries, shape_notes = _match_shapes(areas, shapes)
            notes += shape_notes
            if not areas.positions:
                centroids = list(shapely.get_coordinates(shapely.centroid(geometries)).T)
                geographic = bool(shapes.attrs["geographic"])
                areas = replace(areas, positions=centroids, geographic=geographic)
        if not areas.positions:
            raise InputError(
                "areas: has no positions. Name x and y or lon and lat, or give `shapes`."
            )
    with problems.gather():
        adjustment = Adjustment(areas, options)
    with problems.gather():
        intervals = _intervals(areas, options)
    if options.share_of == "population" and areas.population is None:
        problems.add("options.share_of: there is no `population`. Name it, or remove this.")
    problems.raise_any()
    return ClustersData(
        arrays=arrays,
        notes=tuple(notes),
        areas=areas,
        outlines=geometries,
        adjustment=adjustment,
        intervals=intervals,
    )


def _match_shapes(areas: Areas, shapes: xr.Dataset) -> tuple[np.ndarray, list[str]]:
    """Each area's outline, and notes on the shapes."""
    known = outlines(shapes)
    if len(absent := np.setdiff1d(areas.ids, known.index)):
        raise InputError(
            f"shapes: lack the areas {listing(absent)}; theirs are {listing(known.index, 3)}. "
            "Name the field of ids as `area`, and keep any leading zeros in both files."
        )
    notes = []
    if len(spare := np.setdiff1d(known.index, areas.ids)):
        notes.append(f"These shapes have no data, and are not drawn: {listing(spare)}.")
    if repaired := shapes.attrs["repaired"]:
        notes.append(f"These shapes were invalid, and are repaired: {repaired}.")
    return known[areas.ids].to_numpy(), notes


def _intervals(areas: Areas, options: ClustersOptions) -> np.ndarray:
    if not areas.has_times and (options.scan == "prospective" or options.max_duration):
        raise InputError("options: a prospective scan or `max_duration` needs times. Name `time`.")
    n_times = len(areas.times)
    first, last = 0, n_times - 1
    if options.period:
        first, last = sorted(areas.time_index(time, "options.period") for time in options.period)
    return time_intervals(n_times, first, last, options.scan, options.max_duration)
