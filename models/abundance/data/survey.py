"""The checked data of an abundance model: its cells, terms, family and neighbours."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd
import xarray as xr

from envbayes.data.bases.moran import check_size
from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.core.sources import POSITIONS
from envbayes.data.space.edges import by_id, numbered
from envbayes.data.space.neighbour_rules import NeighbourChoice, choose_neighbours
from envbayes.data.tables.cells import header_key
from envbayes.data.tables.formulas import Formula
from envbayes.data.tables.frames import as_table, to_dataset
from envbayes.data.tables.tables import Table
from envbayes.inference.core.declarations import Labelled, ModelData
from envbayes.inference.distributions.families import Presence, get_family
from envbayes.inference.distributions.family import Family
from envbayes.models.abundance.data.cells import Cells, read_cells
from envbayes.models.abundance.data.terms import Terms, build_terms
from envbayes.models.abundance.options import VARIANTS, AbundanceColumns, AbundanceOptions

ALTERNATIVE_ROLES = (("effort",), ("surveyed_area",)), POSITIONS
DEFAULT_VECTORS = 50


@dataclass(frozen=True, eq=False, kw_only=True)
class AbundanceData(ModelData):
    """A map of cells, some of them surveyed.

    Attributes
    ----------
    cells
        The map and its survey. Under the presence family, every count is 0 or 1.
    covariates
        The columns that the formula and the smooths use.
    terms
        The bases of the linear predictor.
    family
        The distribution of a count.
    neighbours
        The adjacency of the spatial effect, or None if there is no such effect.
    max_vectors, moran_threshold
        How many Moran vectors it has at most, and the Moran's I that they must exceed.
    """

    cells: Cells
    covariates: list[str]
    terms: Terms
    family: Family
    neighbours: NeighbourChoice | None
    max_vectors: int | None
    moran_threshold: float

    @property
    def presence(self) -> bool:
        """Whether the response is presence or absence, and not a count."""
        return isinstance(self.family, Presence)


def find_roles(
    cells: pd.DataFrame | Table | xr.Dataset, columns: Mapping[str, str]
) -> tuple[Table, dict[str, str]]:
    """The cells as a table, and each role's column: as named, as saved, or by the role's name."""
    table, saved = as_table(cells, "cells")
    named = AbundanceColumns.parse(saved | dict(columns), "columns")
    return table, named.find(table, ALTERNATIVE_ROLES)


def build_data(
    table: Table, roles: Mapping[str, str], edges: xr.DataArray | None, options: AbundanceOptions
) -> AbundanceData:
    """Check a survey under a model's options.

    Parameters
    ----------
    table, roles
        What `find_roles` returns.
    edges
        The pairs of neighbours that the user listed, if any.
    options
        The model's options.

    Returns
    -------
    AbundanceData
    """
    family = get_family(options.family, options.link)
    formula = Formula(options.formula, stateful=True)
    covariates = list(dict.fromkeys([*formula.columns, *(options.smooth or ())]))
    if header_key(roles["count"]) in map(header_key, covariates):
        raise InputError(f"options: '{roles['count']}' is the count. It cannot be a covariate.")
    cells = read_cells(table, roles, covariates)
    notes = list(cells.notes)
    presence = isinstance(family, Presence)
    _check_counts(cells, presence)
    if presence and cells.count.max() > 1:
        notes.append("Any count above zero is taken as a presence.")
        cells = replace(cells, count=cells.count.clip(max=1))

    arrays: dict[str, Labelled] = {"cells": to_dataset(cells.rows, roles)}
    problems, neighbours = Problems(), None
    with problems.gather():
        terms = build_terms(cells, options)
    with problems.gather():
        if edges is not None:  # listed pairs are checked even if there is no spatial effect
            arrays["neighbours"], neighbours = _listed_neighbours(cells, edges, options)
        elif options.spatial == "rsr":
            neighbours = _neighbours_by_position(cells, options)
    problems.raise_any()

    max_vectors, moran_threshold = _basis_limits(len(cells), options)
    if options.spatial == "none":
        neighbours = None
    if neighbours is not None:
        check_size(len(cells), min(max_vectors or 0, len(cells)))
        notes += neighbours.notes
        isolated = cells.ids[neighbours.graph.degrees == 0]
        if len(isolated):
            notes.append(f"These cells have no neighbour to borrow from: {listing(isolated)}.")
    elif options.n_vectors or options.moran_threshold is not None:
        notes.append('There is no spatial effect. For one, set spatial = "rsr".')
    return AbundanceData(
        arrays=arrays,
        notes=tuple(notes),
        cells=cells,
        covariates=covariates,
        terms=terms,
        family=family,
        neighbours=neighbours,
        max_vectors=max_vectors,
        moran_threshold=moran_threshold,
    )


def _check_counts(cells: Cells, presence: bool) -> None:
    where = f"{cells.source}: '{cells.roles['count']}'"
    counts = cells.count[cells.surveyed]
    if len(counts) < 2:
        raise InputError(f"{where} has {len(counts)} surveyed cells. Give two or more.")
    if not counts.any() or (presence and counts.all()):
        value = "above zero" if counts.any() else "zero"
        raise InputError(
            f"{where} is {value} in every surveyed cell, so only the prior could set the result. "
            "Check it; a blank means not surveyed."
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
