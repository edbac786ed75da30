"""The estimate that needs no model: the survey's own density, times the area."""

from typing import Any, NamedTuple

import numpy as np

from envbayes.models.abundance.data.cells import Cells


class Expansion(NamedTuple):
    cells: np.ndarray
    totals: np.ndarray
    errors: np.ndarray


def expansion(
    survey: Cells, cells: Cells, presence: bool, members: Any, sides: np.ndarray
) -> Expansion:
    """The ratio estimator, for each cell and each (region, side of the hull).

    Its standard errors are those of a random sample of cells, with no correction for a finite map.
    For presence it is the share of surveyed cells that had any.
    """
    counts = survey.count[survey.surveyed]
    exposure = np.ones(len(counts)) if presence else survey.exposure
    density = counts.sum() / exposure.sum()
    error = np.std(counts - density * exposure, ddof=1) * np.sqrt(len(counts)) / exposure.sum()
    area = (cells.area > 0).astype(float) if presence else cells.area
    areas = members @ (area[:, None] * sides)
    return Expansion(density * area, density * areas, error * areas)
