"""The estimate that needs no model: the density in the survey, times the area."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from envbayes.models.abundance.data.cells import Cells
from envbayes.models.abundance.data.survey import AbundanceData


class RatioEstimate(NamedTuple):
    """An estimate for each cell, and the (region, part) totals with their standard errors."""

    cells: np.ndarray
    totals: np.ndarray
    standard_errors: np.ndarray


def ratio_estimate(
    data: AbundanceData, cells: Cells, membership: sparse.csc_array, parts: np.ndarray
) -> RatioEstimate:
    """Expand the survey's count per area or, for presence, its share of cells that had any.

    The standard errors are those of a random sample of cells, with no correction for a finite map.

    Parameters
    ----------
    data
        The survey.
    cells
        The cells to estimate.
    membership, parts
        (region, cell) and (cell, part), with a one where the region or part holds the cell.

    Returns
    -------
    RatioEstimate
    """
    counts = data.cells.count[data.cells.surveyed]
    if data.presence:
        exposure = np.ones(len(counts))
        area = (cells.area > 0).astype(float)
    else:
        exposure = data.cells.exposure
        area = cells.area
    density = counts.sum() / exposure.sum()
    error = np.std(counts - density * exposure, ddof=1) * np.sqrt(len(counts)) / exposure.sum()
    areas = membership @ (area[:, None] * parts)
    return RatioEstimate(density * area, density * areas, error * areas)
