"""The estimate that needs no model: the density in the survey, times the area."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from envbayes.models.abundance.data.build import AbundanceData
from envbayes.models.abundance.prediction.maps import MapDesign


class RatioEstimate(NamedTuple):
    """An estimate for each cell, and the (region, part) totals with their standard errors."""

    cells: np.ndarray
    totals: np.ndarray
    standard_errors: np.ndarray


def ratio_estimate(
    data: AbundanceData,
    time: int,
    target: MapDesign,
    membership: sparse.csc_array,
    parts: np.ndarray,
) -> RatioEstimate:
    """Expand the survey's response per area or, for presence, its share of points that had any.

    The standard errors are those of a random sample, with no correction for a finite map. They
    include that of any detection probability.

    Parameters
    ----------
    data, time
        The survey, and the place among its times of the one whose points are used.
    target
        The cells to estimate.
    membership, parts
        (region, cell) and (cell, part), with a one where the region or part holds the cell.

    Returns
    -------
    RatioEstimate
    """
    at = data.survey.time_index == time
    response, exposure = data.survey.response[at], plain_exposure(data)[at]
    area = target.cells.area
    if data.presence:
        area = (area > 0).astype(float)
    elif not data.is_one_table:
        area = area * np.exp(target.rows.offset)
    density, error = response.sum() / exposure.sum(), np.nan
    if len(response) > 1:
        residuals = response - density * exposure
        error = residuals.std(ddof=1) * np.sqrt(len(response)) / exposure.sum()
    density /= data.detection
    error = np.hypot(error, density * data.detection_se) / data.detection
    areas = membership @ (area[:, None] * parts)
    return RatioEstimate(density * area, density * areas, error * areas)


def plain_exposure(data: AbundanceData) -> np.ndarray:
    """What the expansion takes each response to be in proportion to.

    A survey of its own may give its effort as a formula's offset, such as the log of its hooks.
    """
    if data.presence:
        return np.ones(len(data.survey))
    if data.is_one_table:
        return data.survey.exposure
    return data.survey.exposure * np.exp(data.survey_rows.offset)
