"""The checked data of an abundance model: its survey, map, terms, family and spatial effect."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from envbayes.data.bases.moran import check_size
from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.space.edges import by_id, numbered
from envbayes.data.space.mesh import Mesh, check_coverable
from envbayes.data.space.neighbour_rules import NeighbourChoice, choose_neighbours
from envbayes.data.tables.formulas import Formula
from envbayes.inference.core.declarations import ModelData
from envbayes.inference.distributions.biomass import DeltaGamma, Gamma, Tweedie
from envbayes.inference.distributions.families import Presence, get_family
from envbayes.inference.distributions.family import Family
from envbayes.models.abundance.data.cells import Cells
from envbayes.models.abundance.data.responses import check_informative, choose_family
from envbayes.models.abundance.data.survey import Survey
from envbayes.models.abundance.data.tables import (
    NO_CELLS,
    find_roles,
    nearest_cells,
    pooled_times_note,
    read_tables,
)
from envbayes.models.abundance.data.terms import Rows, Terms, build_terms
from envbayes.models.abundance.options import (
    NOISE,
    POWER,
    PRESENCE,
    VARIANTS,
    WEIGHT_FAMILIES,
    AbundanceOptions,
)

DEFAULT_VECTORS = 50
POINTS_A_NODE = 8  # of the mesh on which a family is chosen


class Part(NamedTuple):
    """A linear predictor, and the observations that it explains. Only a delta-gamma has two.

    Attributes
    ----------
    prefix
        What the names of its variables start with.
    family, constants
        The observations' distribution, and those of its `params` that are not learnt.
    rows, observed, offset
        The points, their observations, and what is added to the predictor there.
    """

    prefix: str
    family: Family
    constants: Mapping[str, float]
    rows: Rows
    observed: np.ndarray
    offset: np.ndarray

    @property
    def parameters(self) -> list[str]:
        """The graph's names for the family's parameters. The first is always the noise's."""
        return [NOISE, POWER][: len(self.family.parameters)]

    @property
    def level(self) -> float:
        """The log of the overall density."""
        return float(np.log(self.observed.sum()) - np.logaddexp.reduce(self.offset))

    def params(self, values: Any) -> dict[str, Any]:
        """The family's `params`, from a value for each of `parameters`."""
        return {**self.constants, **dict(zip(self.family.parameters, values, strict=True))}


@dataclass(frozen=True, eq=False, kw_only=True)
class AbundanceData(ModelData):
    """A survey, and the map that it is to fill.

    Attributes
    ----------
    survey, survey_rows
        What was surveyed, and its design. Under the presence family, every response is 0 or 1.
    grid, cell_rows
        The map and its design. A survey that is only to be backtested may have none.
    covariates
        The columns that the formula and the smooths use.
    terms
        The bases of the linear predictor.
    family
        The distribution of a response.
    spatiotemporal, detection, detection_se
        The options of those names. By default, every animal is seen.
    neighbours
        The adjacency of the Moran effect, or None if there is no such effect.
    max_vectors, moran_threshold
        How many Moran vectors it has at most, and the Moran's I that they must exceed.
    """

    survey: Survey
    survey_rows: Rows
    grid: Cells | None
    cell_rows: Rows | None
    covariates: list[str]
    terms: Terms
    family: Family
    spatiotemporal: str
    detection: float
    detection_se: float
    neighbours: NeighbourChoice | None
    max_vectors: int | None
    moran_threshold: float

    @property
    def cells(self) -> Cells:
        """The map, for whatever cannot do without one."""
        if self.grid is None:
            raise InputError(NO_CELLS)
        return self.grid

    @property
    def presence(self) -> bool:
        """Whether the response is presence or absence, and not an amount."""
        return isinstance(self.family, Presence)

    @property
    def is_one_table(self) -> bool:
        """Whether the survey is in the cells' table."""
        return self.survey.unit == "cell"

    @property
    def unit_areas(self) -> np.ndarray:
        """The whole area of each surveyed cell or, for points, the area that each one covers."""
        return self.cells.area[self.cells.surveyed] if self.is_one_table else self.survey.exposure

    @property
    def positions(self) -> np.ndarray:
        """(place, 2): those of the survey and of the map."""
        tables = [rows for rows in (self.survey_rows, self.cell_rows) if rows is not None]
        return np.vstack([rows.positions for rows in tables])

    @cached_property
    def parts(self) -> list[Part]:
        """The independent parts of the likelihood."""
        rows, response = self.survey_rows, self.survey.response
        offset = rows.offset + np.log(self.survey.exposure)
        positive = response > 0
        if isinstance(self.family, DeltaGamma):
            return [
                Part("", Gamma(), {}, rows[positive], response[positive], offset[positive]),
                Part(PRESENCE, Presence(), {}, rows, positive.astype(float), np.zeros(len(rows))),
            ]
        constants = {}
        if isinstance(self.family, Tweedie):
            constants["unit"] = float(np.exp(np.log(response[positive]).mean()))
        return [Part("", self.family, constants, rows, response, offset)]

    def subset(self, index: np.ndarray) -> Self:
        """The same model of only some of the survey's points."""
        return replace(self, survey=self.survey.subset(index), survey_rows=self.survey_rows[index])


def build_data(
    inputs: Mapping[str, Any], columns: Mapping[str, Any], options: AbundanceOptions
) -> AbundanceData:
    """Check a survey under a model's options.

    Parameters
    ----------
    inputs, columns
        The constructor's data arguments, and the roles that were named.
    options
        The model's options, resolved.

    Returns
    -------
    AbundanceData
    """
    formula = Formula(options.formula, stateful=True)
    covariates = list(dict.fromkeys([*formula.columns, *(options.smooth or ())]))
    mapped, points = find_roles(inputs, columns)
    presence = options.family == "presence"
    weights = options.family in WEIGHT_FAMILIES or (presence and points is not None)
    cells, survey, arrays, notes = read_tables(mapped, points, covariates, weights)
    if points is not None:
        notes += pooled_times_note(points)
    where = f"{survey.source}: '{survey.roles['response']}'"
    check_informative(survey.response, where, survey.unit, options.family)
    if presence and not np.isin(survey.response, (0, 1)).all():
        notes.append("Any count above zero is taken as a presence.")
        survey = replace(survey, response=(survey.response > 0).astype(float))
        if cells is not None:
            cells = replace(cells, count=cells.count.clip(max=1))

    problems, neighbours = Problems(), None
    with problems.gather():
        terms = build_terms(cells, survey, options)
        cell_rows = None if cells is None else terms.cell_rows(cells)
    with problems.gather():
        if options.spatial == "matern":
            notes += _check_field(cells, survey, options)
        elif options.spatial == "rsr":
            _check_moran_effect(cells, survey)
        if inputs["neighbours"] is not None and cells is not None:  # checked even if not used
            arrays["neighbours"], neighbours = _listed_neighbours(
                cells, inputs["neighbours"], options
            )
        elif options.spatial == "rsr" and cells is not None:
            neighbours = _neighbours_by_position(cells, options)
    problems.raise_any()

    max_vectors, moran_threshold = _basis_limits(len(cells or ()), options)
    cell_index = np.zeros(len(survey), np.int64)
    if options.spatial != "rsr":
        neighbours = None
        if options.n_vectors or options.moran_threshold is not None:
            notes.append(
                'There is no spatial effect of Moran vectors. For one, set spatial = "rsr".'
            )
    elif cells is not None and neighbours is not None:
        check_size(len(cells), min(max_vectors or 0, len(cells)))
        notes += neighbours.notes
        isolated = cells.ids[neighbours.graph.degrees == 0]
        if len(isolated):
            notes.append(f"These cells have no neighbour to borrow from: {listing(isolated)}.")
        cell_index = cells.surveyed if points is None else nearest_cells(cells, survey)[1]
    survey_rows = terms.survey_rows(survey, cell_index)

    name: str | None = options.family
    if name is None and (options.method == "gibbs" or options.variant == "published"):
        name = "poisson_lognormal"
    elif name is None:
        offset = survey_rows.offset + np.log(survey.exposure)
        design = terms.design(xr.Dataset(), survey_rows)
        if options.spatial == "matern":  # or the patches that it will explain would pass for noise
            n_nodes = min(options.n_nodes, max(len(survey) // POINTS_A_NODE, 3))
            mesh = Mesh.covering(survey.positions, survey.geographic, n_nodes)
            design = np.hstack([design, mesh.matrix(survey.positions).toarray()])
        name, note = choose_family(survey.response, design, offset)
        if note:
            notes.append(note)
    return AbundanceData(
        arrays=arrays,
        notes=tuple(notes),
        survey=survey,
        survey_rows=survey_rows,
        grid=cells,
        cell_rows=cell_rows,
        covariates=covariates,
        terms=terms,
        family=get_family(name, options.link),
        spatiotemporal=options.spatiotemporal,
        detection=options.detection or 1.0,
        detection_se=options.detection_se or 0.0,
        neighbours=neighbours,
        max_vectors=max_vectors,
        moran_threshold=moran_threshold,
    )


def _check_field(cells: Cells | None, survey: Survey, options: AbundanceOptions) -> list[str]:
    """Refuse data that cannot have a Matérn field, and note what may distort one."""
    for table in (survey, cells):
        if table is not None and not table.roles.keys() & {"x", "lon"}:
            raise InputError(
                f"{table.source}: a Matérn field needs positions. Name the columns of `x` and `y`, "
                "or of `lon` and `lat`."
            )
    check_coverable(survey.positions, survey.geographic, "options.spatial")
    if cells is not None:
        both = np.vstack([survey.positions, cells.coordinates])
        check_coverable(both, survey.geographic, "options.spatial")
    if options.spatiotemporal != "none" and len(survey.times) < 2:
        raise InputError(
            "options.spatiotemporal: needs a survey with two or more times. Name its `time`, or "
            "remove this option."
        )
    if options.spatiotemporal == "ar1":
        survey.time_gaps()
    if survey.roles.get("x", "").casefold().startswith("lon"):
        return [
            f"'{survey.roles['x']}' is named as `x`, so a degree east counts as far as a degree "
            "north. Name `lon` and `lat` in place of `x` and `y`."
        ]
    return []


def _check_moran_effect(cells: Cells | None, survey: Survey) -> None:
    if survey.unit == "cell":
        return
    if cells is None or cells.times is not None or not (cells.positions and survey.positions.size):
        raise InputError(
            'options.spatial: "rsr" puts each point in its nearest cell, so it needs positions in '
            'both tables, and one row for each cell. Give those, or set spatial = "matern".'
        )


def _listed_neighbours(
    cells: Cells, edges: xr.DataArray, options: AbundanceOptions
) -> tuple[xr.DataArray, NeighbourChoice]:
    """The pairs by id, as a fit saves them, and their adjacency."""
    if options.neighbour_distance or options.lattice:
        raise InputError("give `neighbours`, `neighbour_distance` or `lattice`: only one.")
    if not edges.size:
        raise InputError("neighbours: lists no pair. Give at least one.")
    edges = by_id(edges, cells.ids[cells.in_file_order])
    adjacency = numbered(edges, cells.ids, "neighbours", "cell")
    return edges, NeighbourChoice(adjacency, "the listed pairs")


def _neighbours_by_position(cells: Cells, options: AbundanceOptions) -> NeighbourChoice:
    if not cells.positions:
        raise InputError(
            "options.spatial: needs neighbours. Give `neighbours`, or name the cells' `x` and `y` "
            "or `lon` and `lat`."
        )
    return choose_neighbours(
        cells.positions, cells.geographic, options.neighbour_distance, options.lattice
    )


def _basis_limits(n_cells: int, options: AbundanceOptions) -> tuple[int | None, float]:
    """The largest number of Moran vectors, and the Moran's I that they must exceed."""
    if options.n_vectors:
        return options.n_vectors, 0.0
    for threshold in (options.moran_threshold, VARIANTS[options.variant].moran_threshold):
        if threshold is not None:
            return None, threshold
    return min(DEFAULT_VECTORS, max(n_cells // 10, 1)), 0.0
