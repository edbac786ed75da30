"""Ordinary GLMs to set beside the hierarchy: each group alone, and all rows as one group."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from envbayes.models.grouped.data.layout import Layout, Scales
from envbayes.models.grouped.data.observations import Rows
from envbayes.models.grouped.options import LOG_DISPERSION

MAX_STEPS = 100
MAX_STEP = 2.0  # in any row's log or logit, which keeps Newton's method from overshooting


def fit_all(groups: Mapping[str, Rows], layout: Layout, scales: Scales) -> xr.Dataset:
    estimates, errors = zip(*(glm(rows, layout, scales) for rows in groups.values()), strict=True)
    dims = ("group", "term")
    return xr.Dataset(
        {
            "alone": (dims, np.array(estimates)),
            "alone_sd": (dims, np.array(errors)),
            "ungrouped": ("term", glm(Rows.join(groups.values()), layout, scales)[0]),
        },
        {"group": list(groups), "term": [*layout.terms, LOG_DISPERSION]},
    )


def glm(rows: Rows, layout: Layout, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and then the log dispersion, with their standard errors.

    A vague normal prior on each lets a group with fewer rows than terms have an estimate, which a
    maximum-likelihood fit would refuse. The dispersion comes from the residuals' moments.
    """
    design, offset, known, response = rows.arrays
    sd = scales.vague(layout.terms)[1]
    scaled, family = design * sd, layout.distribution
    linear = family.link == "identity"
    values, usual = np.zeros(len(sd)), math.exp(2 * scales.log_dispersion)
    variance, freedom = usual, max(len(response) - len(sd), 0)  # the dispersion, squared
    for _ in range(MAX_STEPS):
        mean = family.mean(scaled @ values + offset, layout.params(variance**0.5, known))
        residual = response - mean
        if linear:
            weight = np.full(len(mean), 1 / variance) if layout.dispersed else known**-2
            score = weight * residual
        elif family.link == "logit":
            weight, score = mean * (1 - mean / np.maximum(known, 1)), residual
        else:
            damping = 1 / (1 + variance * mean * layout.dispersed)
            weight, score = mean * damping, residual * damping
        covariance = np.linalg.pinv(
            scaled.T * weight @ scaled + np.eye(len(sd)), 1e-18, hermitian=True
        )
        step = covariance @ (scaled.T @ score - values)
        largest = 0 if linear else np.abs(scaled @ step).max()
        values += step / max(largest / MAX_STEP, 1)
        before = variance
        if layout.dispersed and freedom and largest < MAX_STEP:
            if linear:
                found = ((response - scaled @ values - offset) ** 2).sum() / freedom
            else:
                excess = residual**2 * len(mean) / freedom - mean
                found = max((excess * damping**2).sum() / ((weight**2).sum() + 1e-300), 0)
            variance = (found * freedom + usual) / (freedom + 1)
        if largest < 1e-6 and abs(variance / before - 1) < 1e-4:
            break
    errors = np.sqrt(covariance.diagonal()) * sd
    # A count's dispersion is known less well than a normal's, by about this much.
    information = freedom * (2 if linear else 0.5) + 1
    return np.append(values * sd, math.log(variance) / 2), np.append(errors, information**-0.5)
