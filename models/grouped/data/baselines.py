"""Ordinary GLMs to set beside the hierarchy: each group alone, and all rows as one group."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from envbayes.models.grouped.data.layout import Layout
from envbayes.models.grouped.data.observations import Groups, Rows
from envbayes.models.grouped.data.scales import Scales
from envbayes.models.grouped.options import LOG_DISPERSION

MAX_ITERATIONS = 100
MAX_STEP = 2.0  # in any row's log or logit, which keeps Newton's method from overshooting


class GlmFit(NamedTuple):
    """The `estimate` and `standard_error` of each coefficient, and then of the log dispersion."""

    estimate: np.ndarray
    standard_error: np.ndarray


def fit_baselines(groups: Groups, layout: Layout, scales: Scales) -> xr.Dataset:
    """Each group's estimates `alone` with their `alone_sd`, and those of all rows `ungrouped`."""
    fits = [fit_glm(rows, layout, scales) for rows in groups.values()]
    ungrouped = fit_glm(Rows.join(groups.values()), layout, scales)
    dims = ("group", "term")
    return xr.Dataset(
        {
            "alone": (dims, np.array([fit.estimate for fit in fits])),
            "alone_sd": (dims, np.array([fit.standard_error for fit in fits])),
            "ungrouped": ("term", ungrouped.estimate),
        },
        {"group": list(groups), "term": [*layout.terms, LOG_DISPERSION]},
    )


def fit_glm(rows: Rows, layout: Layout, scales: Scales) -> GlmFit:
    """Find a GLM's posterior mode, by iteratively reweighted least squares.

    A vague normal prior on each coefficient lets a group with fewer rows than terms have an
    estimate, which maximum likelihood would not. The dispersion comes from the residuals' moments.
    """
    design, offset, known, response = rows.arrays
    family = layout.distribution
    linear = family.link == "identity"
    prior_sd = scales.working_prior(layout.terms).sd
    n_terms = len(prior_sd)
    residual_dof = max(len(response) - n_terms, 0)
    # In units of their prior sds, the coefficients have a standard normal prior.
    scaled, coefficients = design * prior_sd, np.zeros(n_terms)
    prior_variance = math.exp(2 * scales.log_dispersion)
    variance = prior_variance  # the dispersion, squared
    for _ in range(MAX_ITERATIONS):
        mean = family.mean(scaled @ coefficients + offset, layout.params(variance**0.5, known))
        residual = response - mean
        if linear:
            weight = np.full(len(mean), 1 / variance) if layout.dispersed else known**-2
            score = weight * residual
        elif family.link == "logit":
            weight = mean * (1 - mean / np.maximum(known, 1))
            score = residual
        else:
            damping = 1 / (1 + variance * mean) if layout.dispersed else np.ones(len(mean))
            weight = mean * damping
            score = residual * damping
        precision = scaled.T * weight @ scaled + np.eye(n_terms)
        covariance = np.linalg.pinv(precision, 1e-18, hermitian=True)
        step = covariance @ (scaled.T @ score - coefficients)
        step_size = 0 if linear else np.abs(scaled @ step).max()
        coefficients += step / max(step_size / MAX_STEP, 1)

        previous_variance = variance
        if layout.dispersed and residual_dof and step_size < MAX_STEP:
            if linear:
                moment = ((response - scaled @ coefficients - offset) ** 2).sum() / residual_dof
            else:
                excess = residual**2 * len(mean) / residual_dof - mean
                moment = max((excess * damping**2).sum() / ((weight**2).sum() + 1e-300), 0)
            variance = (moment * residual_dof + prior_variance) / (residual_dof + 1)
        if step_size < 1e-6 and abs(variance / previous_variance - 1) < 1e-4:
            break
    # A count's dispersion is known less well than a normal's, by about this much.
    information = residual_dof * (2 if linear else 0.5) + 1
    return GlmFit(
        np.append(coefficients * prior_sd, math.log(variance) / 2),
        np.append(np.sqrt(covariance.diagonal()) * prior_sd, information**-0.5),
    )
