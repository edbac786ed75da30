"""The model, as a PyMC graph. For each mode, with B the operator that lags by a month::

    series[t]       = design[t] @ coefficients + error[t]
    ar(B) error[t]  = ma(B) shock[t]
    shock[t]        ~ Normal(0, noise_sd)

The polynomials come from `ar_partial` and `ma_partial`, and the errors start stationary. The modes
are independent of each other.
"""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
import pymc as pm

from envbayes.inference.core.priors import Prior, PriorOrConstant, add_parameter
from envbayes.inference.logp.likelihood import CompiledLikelihood
from envbayes.models.modes.data.regressions import Regressions
from envbayes.models.modes.graph import kernels
from envbayes.models.modes.graph.arma import draw_errors
from envbayes.models.modes.options import COEFFICIENTS, NOISE_SD, PARAMETERS, parameters_in_use

PRIOR_WIDTH = 2.5  # of a coefficient: in sds of the series, for one sd of its term
INTERCEPT_SD = 0.5  # stands in for the sd of the constant column


def build_graph(
    likelihood: CompiledLikelihood,
    coords: Mapping[str, Iterable[object]],
    priors: Mapping[str, PriorOrConstant],
) -> pm.Model:
    """The priors, and the observed series. `coords` has the parameters' dims, and the time."""
    with pm.Model(coords=coords, model=None) as graph:
        for name in likelihood.inputs:
            add_parameter(name, priors[name], dims=PARAMETERS[name].dims)
        likelihood.observe(dims=("mode", "time"))
    return graph


def build_likelihood(regressions: Regressions, order: tuple[int, int]) -> CompiledLikelihood:
    """The distribution of the (mode, time) series, with ARMA errors of this order."""
    design = np.array(regressions.design.to_numpy(), order="C")
    return CompiledLikelihood(
        "series",
        parameters_in_use(order),
        observed=regressions.series,
        logp_and_grad=partial(_logp_and_grad, design, order),
        random=partial(_random, len(regressions.series), design, order),
    )


def scaled_priors(regressions: Regressions) -> dict[str, PriorOrConstant]:
    """The default priors that depend on the scales of the series and the terms.

    The scales are rounded, the terms' to powers of two, so that like data share compiled priors.
    """
    series, design = regressions.series, regressions.design
    series_sd = float(f"{series.std():.2g}")
    term_sds = np.append(INTERCEPT_SD, design.std()[1:])
    sigma = PRIOR_WIDTH * series_sd / 2 ** np.log2(term_sds).round()
    mu = np.zeros(design.shape[1])
    mu[0] = round(series.mean() / series_sd, 1) * series_sd + 0.0  # adding 0.0 turns -0.0 into 0.0
    return {
        COEFFICIENTS: Prior("Normal", mu=mu, sigma=sigma),
        NOISE_SD: Prior("HalfNormal", sigma=series_sd),
    }


def _logp_and_grad(
    design: np.ndarray, order: tuple[int, int], series: np.ndarray, params: np.ndarray
) -> tuple[float, np.ndarray]:
    return kernels.logp_and_grad(params, series, design, *order)


def _random(
    n_modes: int,
    design: np.ndarray,
    order: tuple[int, int],
    params: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """(mode, time): new series, each from a stationary start."""
    parts = np.split(params, n_modes * np.cumsum([design.shape[1], *order]))
    coefficients, ar, ma, sd = (part.reshape(n_modes, len(part) // n_modes) for part in parts)
    errors = [draw_errors(partials, order[0], len(design), rng) for partials in np.hstack([ar, ma])]
    return coefficients @ design.T + sd * errors
