"""Ordinary GLMs to set beside the hierarchy: each group alone, and all rows as one group."""

import math
from dataclasses import replace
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


def fit_baselines(
    groups: Groups, layout: Layout, scales: Scales, shared: np.ndarray | None = None
) -> xr.Dataset:
    """Each group's estimates `alone` with their `alone_sd`, and those of all rows `ungrouped`.

    A group alone has its shared terms held at `shared`, or by default at their ungrouped estimates.
    """
    everything = Rows.join(groups.values())
    ungrouped = fit_glm(everything, layout, scales, np.zeros(len(layout.terms)))
    held = layout.columns(layout.shared)
    own = [k for k in range(len(layout.terms)) if k not in held]
    own_layout = replace(layout, terms=tuple(layout.terms[k] for k in own))
    estimates, errors = np.zeros((2, len(groups), len(layout.terms) + 1))
    estimates[:, held] = ungrouped.estimate[held] if shared is None else shared
    # The groups start at the overall fit, from which a held term may put zero very far.
    gap = everything.design @ (ungrouped.estimate - estimates[0])[:-1]
    start = np.linalg.lstsq(everything.design[:, own], gap)[0]
    for j, rows in enumerate(groups.values()):
        offset = rows.offset + rows.design[:, held] @ estimates[j, held]
        fit = fit_glm(
            replace(rows, design=rows.design[:, own], offset=offset), own_layout, scales, start
        )
        estimates[j, [*own, -1]], errors[j, [*own, -1]] = fit
    dims = ("group", "term")
    return xr.Dataset(
        {
            "alone": (dims, estimates),
            "alone_sd": (dims, errors),
            "ungrouped": ("term", ungrouped.estimate),
        },
        {"group": list(groups), "term": [*layout.terms, LOG_DISPERSION]},
    )


def working_values(
    rows: Rows, layout: Layout, predictor: np.ndarray, dispersion: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's Fisher information about its linear predictor, and its score."""
    family = layout.distribution
    mean = family.mean(predictor, layout.params(dispersion, rows.known))
    residual = rows.response - mean
    if family.link == "identity":
        weight = np.ones(len(mean)) / (dispersion if layout.dispersed else rows.known) ** 2
        return weight, weight * residual
    if family.link == "logit":
        return mean * (1 - mean / np.maximum(rows.known, 1)), residual
    damping = 1 / (1 + dispersion**2 * mean) if layout.dispersed else 1
    return mean * damping, residual * damping


def fit_glm(rows: Rows, layout: Layout, scales: Scales, start: np.ndarray) -> GlmFit:
    """Find a GLM's posterior mode, by iteratively reweighted least squares from `start`.

    A vague normal prior on each coefficient lets a group with fewer rows than terms have an
    estimate, which maximum likelihood would not. The dispersion comes from the residuals' moments.
    """
    design, offset, _, response = rows.arrays
    family = layout.distribution
    linear = family.link == "identity"
    prior_sd = scales.working_prior(layout.terms).sd
    n_terms = len(layout.terms)
    residual_dof = max(len(response) - n_terms, 0)
    # In units of their prior sds, the coefficients have a standard normal prior.
    scaled, coefficients = design * prior_sd, start / prior_sd
    prior_variance = math.exp(2 * scales.log_dispersion)
    variance = prior_variance  # the dispersion, squared
    for _ in range(MAX_ITERATIONS):
        predictor = scaled @ coefficients + offset
        weight, score = working_values(rows, layout, predictor, variance**0.5)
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
                damping = 1 - variance * weight
                excess = score**2 * len(score) / residual_dof - weight * damping
                moment = max(excess.sum() / ((weight**2).sum() + 1e-300), 0)
            variance = (moment * residual_dof + prior_variance) / (residual_dof + 1)
        if step_size < 1e-6 and abs(variance / previous_variance - 1) < 1e-4:
            break
    # A count's dispersion is known less well than a normal's, by about this much.
    information = residual_dof * (2 if linear else 0.5) + 1
    return GlmFit(
        np.append(coefficients * prior_sd, math.log(variance) / 2),
        np.append(np.sqrt(covariance.diagonal()) * prior_sd, information**-0.5),
    )
