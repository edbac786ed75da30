"""The model as a PyMC graph, with its spatial fields integrated out."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.inference.distributions.joint import joint_distribution
from envbayes.inference.logp.compiled import CompiledLogp
from envbayes.inference.logp.op import LogpOp
from envbayes.models.calibration.graph.likelihood import draw_readings, evaluate, logp_and_grad
from envbayes.models.calibration.graph.readings import Readings
from envbayes.models.calibration.options import (
    ALPHA,
    COEFFICIENTS,
    DELTA,
    FIELD,
    GAMMA,
    PARAMETERS,
    RESIDUAL,
    TIMESCALE,
)

VALUE = "value"
MEAN, FIELD_COV, RESIDUAL_COV = MOMENTS = "mean", "field_covariance", "residual_covariance"


def build_likelihood(readings: Readings) -> CompiledLogp:
    """The readings' density straight from the parameters, as NUTS takes it."""
    return CompiledLogp(
        [VALUE, *MOMENTS], _names(readings), logp_and_grad=partial(evaluate, readings)
    )


def build_graph(
    readings: Readings, coords: Mapping[str, Sequence[str]], priors: Mapping[str, PriorOrConstant]
) -> pm.Model:
    """Build the graph. At site s and time t, with outputs M, covariates W and basis functions f::

        value(s, t) = M(s, t) output_coefficients + W(s, t) covariate_coefficients
                      + sum_i field[i](s) f[i](t) + residual(s, t)
        field[i]    ~ GP(X[i] field_coefficients[i], field_range[i], field_sill[i], field_nugget[i])
        residual(t) ~ GP(0, residual_range, residual_sill, residual_nugget[type of s])

    X[i] is an intercept and site covariates, and f[0] is 1. A process's covariance is
    sill * correlation(distance / range), plus the nugget at one site. Between two times, that of
    the residuals is multiplied by exp(-lag / residual_timescale), or is zero if they do not
    persist. Both kinds of process are integrated out, which leaves the readings jointly normal.
    """
    sites, observed = readings.sites, readings.y[readings.seen]
    own_coords = {"reading": range(len(observed)), "site": sites.ids, "other_site": sites.ids}
    between_sites, same_site = ("site", "other_site"), np.eye(len(sites.ids))
    with pm.Model(coords={**coords, **own_coords}, model=None) as graph:
        # A nugget that the options leave out has no prior, and is zero.
        params = {
            name: add_parameter(name, priors.get(name, 0), dims=PARAMETERS[name].dims)
            for name in _names(readings)
        }
        designs = readings.split(readings.design[:, readings.seen], COEFFICIENTS)
        mean = params[ALPHA] @ pm.Data("terms", designs[ALPHA], dims=("term", "reading"))
        for name, dim in ((GAMMA, "output"), (DELTA, "covariate")):
            if name in params:
                mean += params[name] @ pm.Data(f"{dim}s", designs[name], dims=(dim, "reading"))
        mean = pm.Deterministic(MEAN, mean, dims="reading")

        distances = pm.Data("distances", sites.distances, dims=between_sites)
        range_, sill, nugget = (params[name][:, None, None] for name in FIELD)
        correlation, _ = sites.correlation(distances, range_, pt)
        field_cov = sill * correlation + (nugget + readings.jitter * sill) * same_site
        field_cov = pm.Deterministic(FIELD_COV, field_cov, dims=("field", *between_sites))

        range_, sill, nugget = (params[name] for name in RESIDUAL)
        correlation, _ = sites.correlation(distances, range_, pt)
        residual_cov = sill * correlation + nugget[readings.types] * same_site
        residual_cov = pm.Deterministic(RESIDUAL_COV, residual_cov, dims=between_sites)

        timescales = [params[TIMESCALE]] if readings.persistent else []
        joint_distribution(
            VALUE,
            "SpaceTimeNormal",
            [mean, field_cov, residual_cov, *timescales],
            observed.shape,
            LogpOp(partial(logp_and_grad, readings)).logp,
            partial(draw_readings if readings.persistent else _draw_independent, readings),
            observed=observed,
            dims="reading",
        )
    return graph


def _draw_independent(
    readings: Readings,
    mean: np.ndarray,
    field_covs: np.ndarray,
    residual_cov: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    return draw_readings(readings, mean, field_covs, residual_cov, None, rng)


def _names(readings: Readings) -> list[str]:
    return [name for name in PARAMETERS if readings.sizes[name]]
