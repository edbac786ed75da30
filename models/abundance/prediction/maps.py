"""The cells that are to be predicted: the fitted ones, or a user's others."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError, listing
from envbayes.data.tables.cells import as_text
from envbayes.data.tables.frames import AXES
from envbayes.data.tables.tables import Table
from envbayes.models.abundance.data.build import AbundanceData
from envbayes.models.abundance.data.cells import Cells, read_cells
from envbayes.models.abundance.data.tables import read_map
from envbayes.models.abundance.data.terms import Rows
from envbayes.models.abundance.prediction.draws import Draws


class MapDesign(NamedTuple):
    """Cells to predict, and their design."""

    cells: Cells
    rows: Rows


def fitted_map(data: AbundanceData) -> MapDesign:
    """The cells that were fitted, with any survey in them."""
    cells = data.cells
    assert data.cell_rows is not None
    return MapDesign(cells, data.cell_rows)


def new_map(draws: Draws, table: Table) -> MapDesign:
    """Other cells or covariates, with no survey. Moran vectors need ids, and a field positions."""
    data, fitted = draws.data, draws.data.cells
    required = {"area"}
    if data.neighbours is not None:
        required.add("cell")
    if draws.mesh is not None:
        required.update(AXES)
    optional = {"cell", "region", "effort", "surveyed_area", "time"}
    known = dict(fitted.roles)
    if data.survey.times:
        known.setdefault("time", data.survey.roles["time"])
    roles = {
        role: name
        for role, name in known.items()
        if role in required or (role in optional and table.has(name))
    }
    if data.is_one_table:
        cells = read_cells(table, roles, data.covariates, fitted.levels)
    else:
        cells = read_map(table, roles, data.covariates, data.survey)
    if draws.mesh is not None:
        beyond = (draws.mesh.locate(cells.coordinates) < 0)[cells.in_file_order]
        fix = "Check its units, or fit the model with cells that reach so far."
        table.reject(beyond, roles.get("x") or roles["lon"], "is far beyond the fitted map", fix)
    cell_index = None
    if data.neighbours is not None:
        if "cell" not in roles and len(cells) != len(fitted):
            raise InputError("cells: with a spatial effect and no ids, give every row, in order.")
        cell_index = find_cells(fitted, cells.ids, "the spatial effect")
    return MapDesign(cells, data.terms.cell_rows(cells, cell_index))


def find_cells(cells: Cells, ids: Iterable[object], label: str) -> np.ndarray:
    """The fitted rows that have some ids, at every time. `label` names the ids in an error."""
    names = np.array([as_text(cell) for cell in ids], str)
    indices, unknown = pd.Index(cells.ids).get_indexer_non_unique(names)
    if len(unknown):
        raise InputError(
            f"{label}: {listing(names[unknown])} are not fitted cells. Correct the ids."
        )
    return indices
