"""Default priors, scaled to the readings and to the network's size. They also start the search."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from envbayes.inference.core.priors import Prior, PriorOrConstant
from envbayes.models.calibration.options import ALPHA, FIELD, GAMMA, RESIDUAL

if TYPE_CHECKING:
    from envbayes.models.calibration.model import Calibration

WIDTH = 10  # of a coefficient's prior, in the readings' sds for one of its regressor's


def least_squares(model: Calibration) -> tuple[np.ndarray, float]:
    """The coefficients with no fields at all, and the variance that they leave."""
    readings = model.readings
    weights = np.linalg.lstsq(readings.design[:, readings.seen].T, readings.y[readings.seen])[0]
    left = readings.residuals(weights)[readings.seen].var()
    return weights, max(left, 1e-12 * np.nanvar(model.y))


def typical(model: Calibration) -> dict[str, np.ndarray]:
    readings, (_, variance) = model.readings, least_squares(model)
    sills = variance / 5 / (readings.basis**2).mean(axis=0)
    reach = model.sites.spacing / 2
    fields = np.full(len(sills), reach), sills, sills / 4 * model.options.field_nugget
    residual = [reach], [variance / 3], np.full(len(model.sites.types), variance / 6)
    return {
        name: np.array(one)
        for name, one in zip((*FIELD, *RESIDUAL), (*fields, *residual), strict=True)
    }


def defaults(model: Calibration) -> dict[str, PriorOrConstant]:
    design = model.readings.design[:, model.readings.seen]
    centres, sds = np.zeros(len(design)), design.std(axis=1)
    first = len(model.output_names)
    sds[first] = 1
    widths = WIDTH * np.nanstd(model.y) / sds
    # The intercept must make up for whatever the other terms add at their means.
    centres[first], widths[first] = (
        np.nanmean(model.y),
        np.linalg.norm(widths * design.mean(axis=1)),
    )
    found: dict[str, PriorOrConstant] = {
        name: Prior("Normal", mu=_rounded(centres[at]), sigma=_rounded(widths[at]))
        for name, at in ((GAMMA, slice(first)), (ALPHA, slice(first, None)))
        if len(centres[at])
    }
    for name, values in typical(model).items():
        if values.all():
            found[name] = Prior(
                "LogNormal", mu=_rounded(np.log(values)), sigma=1 if "range" in name else 1.5
            )
    return found


def _rounded(values: np.ndarray) -> float | np.ndarray:
    short = np.array([float(f"{one:.3g}") for one in values])
    return short if np.ptp(short) else float(short[0])
