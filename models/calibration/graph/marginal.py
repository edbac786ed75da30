"""The model as a PyMC graph, with its spatial fields integrated out."""

from collections.abc import Mapping, Sequence
from functools import partial

import pymc as pm

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.inference.logp.likelihood import CompiledLikelihood
from envbayes.models.calibration.graph.likelihood import logp_and_grad, simulate
from envbayes.models.calibration.graph.readings import Readings
from envbayes.models.calibration.options import PARAMETERS


def build_likelihood(readings: Readings) -> CompiledLikelihood:
    """The joint normal distribution of the readings, ordered by time and then by site."""
    return CompiledLikelihood(
        "value",
        [name for name in PARAMETERS if readings.sizes[name]],
        observed=readings.y[readings.seen],
        logp_and_grad=partial(logp_and_grad, readings),
        random=partial(simulate, readings),
    )


def build_graph(
    readings: Readings, coords: Mapping[str, Sequence[str]], priors: Mapping[str, PriorOrConstant]
) -> pm.Model:
    """Build the graph. At site s and time t, with model outputs M and basis functions f::

        value(s, t) = M(s, t) output_coefficients + sum_i field[i](s) f[i](t) + residual(s, t)
        field[i]    ~ GP(X[i] field_coefficients[i], field_range[i], field_sill[i], field_nugget[i])
        residual(t) ~ GP(0, residual_range, residual_sill, residual_nugget[type of s])

    X[i] is an intercept and site covariates, and f[0] is 1. A process's covariance is
    sill * correlation(distance / range), plus the nugget at one site. The residuals are new at
    each time. Both kinds of process are integrated out, which leaves the readings jointly normal.
    """
    likelihood = build_likelihood(readings)
    with pm.Model(coords=coords, model=None) as graph:
        graph.add_coord("reading", range(len(likelihood.observed)))
        for name in likelihood.inputs:
            # A nugget that the options leave out has no prior, and is zero.
            add_parameter(name, priors.get(name, 0), dims=PARAMETERS[name].dims)
        likelihood.observe(dims=("reading",))
    return graph
