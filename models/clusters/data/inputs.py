"""The constructor's inputs, as the frozen value that the rest of the package reads."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.core.sources import POSITIONS, AlternativeRoles
from envbayes.data.space.neighbours import look_like_degrees
from envbayes.data.space.shapes import outlines
from envbayes.data.tables.formulas import Formula
from envbayes.data.tables.frames import AXES, as_table, to_dataset
from envbayes.data.tables.tables import Table
from envbayes.inference.core.declarations import ModelData
from envbayes.models.clusters.data.adjustment import Adjustment
from envbayes.models.clusters.data.areas import Areas, read_areas
from envbayes.models.clusters.data.rows import DENOMINATORS, Roles, read_rows
from envbayes.models.clusters.data.windows import time_intervals
from envbayes.models.clusters.options import AreaColumns, ClustersOptions, FamilyName

type AreasTable = pd.DataFrame | Table | xr.Dataset

TABLES = ("areas", "positions", "populations")
PEOPLE: AlternativeRoles = ("population",), ("controls",)


@dataclass(frozen=True, eq=False, kw_only=True)
class ClustersData(ModelData):
    """The checked data of a cluster scan.

    Attributes
    ----------
    family
        As it was named, or as the columns imply.
    areas
        The cases and positions.
    outlines
        Each area's Shapely geometry, if there are shapes.
    outlines_in_degrees
        Whether those are in longitude and latitude.
    adjustment
        The regression that gives the expected cases.
    intervals
        (interval, 2): the first period of each run to scan, and one past its last.
    """

    family: FamilyName
    areas: Areas
    outlines: np.ndarray | None
    outlines_in_degrees: bool
    adjustment: Adjustment
    intervals: np.ndarray


def find_roles(
    inputs: Mapping[str, Any], columns: Mapping[str, Any]
) -> tuple[dict[str, Table], Roles]:
    """The tables, and the column of each role: as named, as saved, or by the role's own name."""
    given = {
        key: as_table(inputs[key], key)
        for key in TABLES
        if key == "areas" or inputs[key] is not None
    }
    tables = {key: table for key, (table, _) in given.items()}
    named = AreaColumns.parse({**given["areas"][1], **columns}, "columns")
    skip, alternatives = {"strata"}, [PEOPLE]
    if DENOMINATORS & named.named().keys() or "populations" in tables:
        skip |= DENOMINATORS
    if "positions" in tables:
        skip |= {*AXES}
    else:
        alternatives.append(POSITIONS)
    roles = named.find(tables["areas"], alternatives, skip)
    if "positions" in tables:
        roles |= named.find(
            tables["positions"], [POSITIONS], AreaColumns.model_fields.keys() - AXES
        )
        if not roles.keys() & AXES:
            raise InputError(f"{tables['positions'].source}: name its x and y, or lon and lat.")
    if "populations" in tables:
        if others := sorted(roles.keys() & {"controls", "expected"}):
            raise InputError(f"columns: give `{others[0]}` or `populations`, and not both.")
        roles.setdefault("population", "population")
    if not roles.keys() & DENOMINATORS and tables["areas"].has("strata"):
        roles.setdefault("strata", ("strata",))
    return tables, roles


def implied_family(roles: Roles) -> FamilyName:
    """The family of data for which none is named."""
    if "controls" in roles:
        return "binomial"
    return "poisson" if roles.keys() & DENOMINATORS else "permutation"


def build_data(
    tables: Mapping[str, Table], roles: Roles, shapes: xr.Dataset | None, options: ClustersOptions
) -> ClustersData:
    """Check the tables and any shapes against each other, and against the options."""
    has_denominators = bool(roles.keys() & DENOMINATORS)
    if options.family == "permutation":
        roles = {role: name for role, name in roles.items() if role not in DENOMINATORS}
        tables = {key: table for key, table in tables.items() if key != "populations"}
    elif not has_denominators:
        raise InputError(
            f"{tables['areas'].source}: name a column of `population`, `controls` or `expected`. "
            "Or remove `family`, to scan cases alone in space and time."
        )
    covariates = Formula(options.formula, stateful=True).columns
    rows = read_rows(tables, roles, covariates)
    areas = read_areas(rows, roles, covariates, options)
    arrays = {key: to_dataset(read.values, roles) for key, read in rows.items()}
    notes = areas.notes() + _option_notes(areas, options, has_denominators)
    in_degrees = False
    geometries = None
    problems = Problems()
    with problems.gather():
        if shapes is not None:
            arrays["shapes"] = shapes
            geometries, shape_notes = _match_shapes(areas, shapes)
            notes += shape_notes
            in_degrees = bool(shapes.attrs["geographic"]) and not _share_a_plane(areas, geometries)
            if not areas.positions:
                centroids = list(shapely.get_coordinates(shapely.centroid(geometries)).T)
                areas = replace(areas, positions=centroids, geographic=in_degrees)
        if not areas.positions:
            raise InputError(
                "areas: has no positions. Name x and y or lon and lat, or give `positions` or "
                "`shapes`."
            )
    if options.family == "permutation":
        _check_permutation(options, problems)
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
        family=options.family or implied_family(roles),
        areas=areas,
        outlines=geometries,
        outlines_in_degrees=in_degrees,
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


def _share_a_plane(areas: Areas, geometries: np.ndarray) -> bool:
    """Whether shapes that could be degrees are drawn about the table's planar positions."""
    if not areas.positions or areas.geographic or look_like_degrees(*areas.positions):
        return False
    return bool(shapely.intersects_xy(shapely.envelope(geometries), *areas.positions).mean() > 0.5)


def _option_notes(areas: Areas, options: ClustersOptions, has_denominators: bool) -> list[str]:
    notes = []
    if areas.positions and not areas.geographic and look_like_degrees(*areas.positions):
        notes.append(
            "`x` and `y` look like degrees, but distances and `max_radius` take them as planar. "
            "If they are degrees, name them as `lon` and `lat`."
        )
    if options.family == "permutation" and has_denominators:
        notes.append("The permutation model uses the cases alone, and not their denominators.")
    elif options.family == "permutation":
        notes.append(
            "There is no `population`, `controls` or `expected`, so the scan is the space-time "
            "permutation model. It finds changes in an area's share of the cases."
        )
    elif options.weekday and options.time_trend == "period":
        notes.append("Each day has its own level already, so `weekday` adds nothing.")
    return notes


def _check_permutation(options: ClustersOptions, problems: Problems) -> None:
    """It keeps each area's total and each period's, so nothing else can be asked of those."""
    if options.formula.strip() != "1":
        problems.add("options.formula: cases alone take no formula. Use `strata`, or remove it.")
    if options.time_trend != "period":
        problems.add("options.time_trend: cases alone keep each period's total. Remove it.")
    if options.scan == "spatial":
        problems.add('options.scan: "spatial" needs a population. Give one, or remove this.')


def _intervals(areas: Areas, options: ClustersOptions) -> np.ndarray:
    if not areas.has_times and (options.scan == "prospective" or options.max_duration):
        raise InputError("options: a prospective scan or `max_duration` needs times. Name `time`.")
    periods = areas.periods
    first, last = 0, len(periods) - 1
    if options.period:
        firsts, lasts = zip(
            *(periods.within(time, "options.period") for time in options.period), strict=True
        )
        first, last = min(firsts), max(lasts)
        if last < first:
            raise InputError("options.period: the data have no time within it. Widen it.")
    # Where each period has its own level, one with no cases expects none.
    amounts = areas.cases if options.time_trend == "period" else areas.expected
    searched = periods.elapsed[first : last + 1], amounts.any(axis=0)[first : last + 1]
    longest = options.max_duration or (periods.elapsed[-1] + 1) // 2
    return first + time_intervals(*searched, options.scan, longest)
