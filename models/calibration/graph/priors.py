"""Default priors, scaled to the readings and to the network's size. They also start the search."""

import numpy as np

from envbayes.inference.core.priors import Prior, PriorOrConstant
from envbayes.models.calibration.data.network import CalibrationData
from envbayes.models.calibration.graph.readings import Readings
from envbayes.models.calibration.options import COEFFICIENTS, TIMESCALE

WIDTH = 2.5  # of a coefficient's prior, in the readings' sds for one of its regressor's


def least_squares(readings: Readings) -> np.ndarray:
    """The coefficients of a regression with no fields at all."""
    return np.linalg.lstsq(readings.design[:, readings.seen].T, readings.y[readings.seen])[0]


def typical_values(data: CalibrationData, readings: Readings) -> dict[str, np.ndarray]:
    """Rough `COVARIANCE` parameters, from the sites' spacing and what least squares leaves."""
    variance = readings.residuals(least_squares(readings))[readings.seen].var()
    variance = max(variance, 1e-12 * np.nanvar(data.y))
    sills = variance / 5 / (readings.basis**2).mean(axis=0)
    range_ = data.sites.spacing / 2
    return {
        "field_range": np.full(len(sills), range_),
        "field_sill": sills,
        "field_nugget": sills / 4 if data.options.field_nugget else np.zeros(len(sills)),
        "residual_range": np.array([range_]),
        "residual_sill": np.array([variance / 3]),
        "residual_nugget": np.full(len(data.sites.types), variance / 6),
        TIMESCALE: np.full(readings.sizes[TIMESCALE], 2 * np.median(np.diff(readings.days))),
    }


def scaled_priors(data: CalibrationData, readings: Readings) -> dict[str, PriorOrConstant]:
    """The default prior of each parameter that these data and options use."""
    design = readings.design[:, readings.seen]
    intercept = len(data.outputs)  # its index, after the outputs and covariates
    sds = design.std(axis=1)
    sds[intercept] = 1
    mu = np.zeros(len(design))
    sigma = WIDTH * np.nanstd(data.y) / sds
    # The intercept must make up for whatever the other terms add at their means.
    mu[intercept] = np.nanmean(data.y)
    sigma[intercept] = np.linalg.norm(sigma * design.mean(axis=1))

    priors: dict[str, PriorOrConstant] = {}
    for name, part in readings.split(np.arange(len(design)), COEFFICIENTS).items():
        if readings.sizes[name]:
            priors[name] = Prior("Normal", mu=_rounded(mu[part]), sigma=_rounded(sigma[part]))
    for name, values in typical_values(data, readings).items():
        if values.any():
            log_sd = 1 if name.endswith("range") else 1.5
            priors[name] = Prior("LogNormal", mu=_rounded(np.log(values)), sigma=log_sd)
    return priors


def _rounded(values: np.ndarray) -> float | np.ndarray:
    """To three digits, and as one number if they are all equal."""
    rounded = np.array([float(f"{value:.3g}") for value in values])
    return rounded if np.ptp(rounded) else float(rounded[0])
