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
from envbayes.inference.distributions.joint import joint_distribution
from envbayes.inference.logp.compiled import CompiledLogp
from envbayes.inference.logp.op import LogpOp
from envbayes.models.modes.data.regressions import Regressions
from envbayes.models.modes.graph import kernels
from envbayes.models.modes.graph.arma import draw_errors
from envbayes.models.modes.options import (
    AR,
    COEFFICIENTS,
    MA,
    NOISE_SD,
    PARAMETERS,
    parameters_in_use,
)

SERIES, MEAN = "series", "mean"
PRIOR_WIDTH = 2.5  # of a coefficient: in sds of the series, for one sd of its term
INTERCEPT_SD = 0.5  # stands in for the sd of the constant column


def build_graph(
    regressions: Regressions,
    coords: Mapping[str, Iterable[object]],
    priors: Mapping[str, PriorOrConstant],
) -> pm.Model:
    """The graph of the equations above. `coords` has the parameters' dims, and the time."""
    series = regressions.series
    with pm.Model(coords=coords, model=None) as graph:
        params = {
            name: add_parameter(name, prior, dims=PARAMETERS[name].dims)
            for name, prior in priors.items()
        }
        design = pm.Data("design", regressions.design.to_numpy(), dims=("time", "term"))
        mean = pm.Deterministic(MEAN, params[COEFFICIENTS] @ design.T, dims=("mode", "time"))
        no_lags = np.zeros((len(series), 0))
        joint_distribution(
            SERIES,
            "ARMA",
            [mean, params.get(AR, no_lags), params.get(MA, no_lags), params[NOISE_SD]],
            series.shape,
            LogpOp(_arma_logp_and_grad).logp,
            _draw_series,
            observed=series,
            dims=("mode", "time"),
        )
    return graph


def build_likelihood(regressions: Regressions, order: tuple[int, int]) -> CompiledLogp:
    """The same density straight from the parameters, as NUTS takes it."""
    series, design = (
        np.array(x, float, order="C") for x in (regressions.series, regressions.design)
    )
    logp_and_grad = partial(_logp_and_grad, series, design, order)
    return CompiledLogp([SERIES, MEAN], parameters_in_use(order), logp_and_grad=logp_and_grad)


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
    series: np.ndarray, design: np.ndarray, order: tuple[int, int], params: np.ndarray
) -> tuple[float, np.ndarray]:
    return kernels.logp_and_grad(params, series, design, *order)


def _arma_logp_and_grad(
    series: np.ndarray, mean: np.ndarray, ar: np.ndarray, ma: np.ndarray, sd: np.ndarray
) -> tuple[float | np.ndarray, ...]:
    """The log density of the (mode, time) series, and its gradient in each other argument."""
    errors, p = np.array(series - mean, order="C"), ar.shape[1]
    params, no_terms = np.concatenate([ar.ravel(), ma.ravel(), sd]), np.empty((errors.shape[1], 0))
    logp, grad = kernels.logp_and_grad(params, errors, no_terms, p, ma.shape[1])
    grad_ar, grad_ma, grad_sd = np.split(grad, [ar.size, ar.size + ma.size])
    modes = zip(np.hstack([ar, ma]), errors, sd, strict=True)
    grad_errors = [kernels.month_terms(partials.copy(), p, *rest)[1] for partials, *rest in modes]
    grads = -np.array(grad_errors), grad_ar.reshape(ar.shape), grad_ma.reshape(ma.shape), grad_sd
    return logp, *grads


def _draw_series(
    mean: np.ndarray, ar: np.ndarray, ma: np.ndarray, sd: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(mode, time): new series, each from a stationary start."""
    errors = [draw_errors(row, ar.shape[1], mean.shape[1], rng) for row in np.hstack([ar, ma])]
    return mean + sd[:, None] * errors
