"""The model of the daily readings.

Station i is in area a, and day t is in period p, which is one year's run of season s:

    mean[t, i] = level[a, p] + sine[a, p] * sin(angle[t]) + cosine[a, s] * cos(angle[t])
                 + type_effect[type of i] + station_effect[i] + station_drift[i, p]
                 + shared_signal[t] + covariates[t, i] @ covariate_effect[a]
    z[t]       = y[t] - mean[t]
    u[t]       = z[t] - sum over lags l of gamma[l] * z[t - l]
    errors[t]  = (I - rho * W) @ u[t],    errors[t, i] ~ StudentT(nu, 0, sigma[a])

Each day's density has the Jacobian |I - rho * W|. The shared signal is a normal AR(1). A station's
drift is an AR(1) over the periods, whose Laplace innovations let it make a step now and then.

Without the drift, a level would be a mean that weighs station j by 1 - rho * (W's column sum j).
That is negative where stations crowd. With it, each station's level follows its own readings, and
`mean_level` gives them equal weights.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import create_partial_observed_rv
from pytensor.tensor import TensorVariable

from envbayes.inference.core.prior_forms import GivenPrior, as_number
from envbayes.inference.core.priors import Prior, PriorOrConstant, add_parameter
from envbayes.inference.distributions.autoregression import from_partial
from envbayes.inference.distributions.joint import joint_distribution
from envbayes.models.changepoint.data.network import ChangePointData
from envbayes.models.changepoint.graph.simulation import departures, draw_shared_signal
from envbayes.models.changepoint.options import parameters as names

LAPLACE_SCALE = 1 / math.sqrt(2)  # for an sd of one


def coefficient_dims(data: ChangePointData) -> dict[str, tuple[str, ...]]:
    """The dims of each set of coefficients, in the order in which the sampler holds them."""
    dims: dict[str, tuple[str, ...]] = {
        names.LEVEL: ("area", "period"),
        names.SINE: ("area", "period"),
        names.COSINE: ("area", "season"),
    }
    if data.types:
        dims[names.TYPE] = ("type",)
    dims[names.STATION] = ("station",)
    return dims


def coordinates(data: ChangePointData) -> dict[str, Sequence[str | int]]:
    """The labels along each dim of the daily model."""
    periods = data.calendar.periods
    return {
        "area": data.areas,
        "period": periods.index.tolist(),
        "season": periods.season.cat.categories.tolist(),
        "type": data.types,
        "station": data.ids.tolist(),
        "lag": list(range(1, data.options.order + 1)),
        "covariate": data.covariates.names if data.covariates else [],
    }


def prior_sd_names(data: ChangePointData) -> list[str]:
    """The parameters that are the coefficients' prior sds. The stations' comes last."""
    return list(dict.fromkeys(names.PRIOR_SD[name] for name in coefficient_dims(data)))


def prior_mean(data: ChangePointData, name: str) -> float:
    """The mean of the normal prior of a set of coefficients."""
    return data.centre if name == names.LEVEL else 0.0


def daily_mean[ArrayT: (np.ndarray, TensorVariable)](
    data: ChangePointData, coefficients: Mapping[str, ArrayT]
) -> ArrayT:
    """(n_days, n_stations): the mean of `y`, from the coefficients' values or their symbols."""
    period, season = data.calendar.period, data.calendar.season
    _, sine, cosine = data.calendar.basis.T
    by_area = coefficients[names.LEVEL][:, period] + coefficients[names.SINE][:, period] * sine
    by_area += coefficients[names.COSINE][:, season] * cosine
    area_to_station = np.eye(len(data.areas))[:, data.area_index]
    mean = by_area.T @ area_to_station + station_offsets(data, coefficients)
    if names.STATION_DRIFT in coefficients:
        mean += coefficients[names.STATION_DRIFT].T[period]
    if names.SHARED in coefficients:
        mean += coefficients[names.SHARED][:, None]
    if data.covariates:
        mean += covariate_part(data, coefficients[names.COVARIATE])
    return mean


def covariate_part[ArrayT: (np.ndarray, TensorVariable)](
    data: ChangePointData, effects: ArrayT
) -> ArrayT:
    """(n_days, n_stations): what the covariates add, for effects of (n_areas, n_covariates)."""
    assert data.covariates
    return (effects[data.area_index] * data.covariates.values).sum(axis=-1)


def mean_level[ArrayT: (np.ndarray, TensorVariable)](
    data: ChangePointData, coefficients: Mapping[str, ArrayT]
) -> ArrayT:
    """(..., n_areas, n_periods): the mean level of an area's stations, with any drift given."""
    mean_offsets = station_offsets(data, coefficients) @ data.area_averaging
    level = coefficients[names.LEVEL] + mean_offsets[..., None]
    if names.STATION_DRIFT in coefficients:
        level += (coefficients[names.STATION_DRIFT].T @ data.area_averaging).T
    return level


def station_offsets[ArrayT: (np.ndarray, TensorVariable)](
    data: ChangePointData, coefficients: Mapping[str, ArrayT]
) -> ArrayT:
    """(..., n_stations): each station's effect, plus that of its type."""
    if not data.types:
        return coefficients[names.STATION]
    return coefficients[names.STATION] + coefficients[names.TYPE][..., data.type_index]


def accumulate(changes: Any, correlation: Any, n_periods: int) -> Any:
    """The AR(1) with these innovations along their last axis, from values or from symbols."""
    elapsed = np.arange(n_periods) - np.arange(n_periods)[:, None]
    return changes @ (correlation ** elapsed.clip(min=0) * (elapsed >= 0))


def has_term(priors: Mapping[str, GivenPrior], sd_name: str) -> bool:
    """Whether one of the optional terms is in the model. An sd that is fixed at zero removes it."""
    return isinstance(priors[sd_name], Prior) or as_number(priors[sd_name]) > 0


def build_graph(data: ChangePointData, priors: Mapping[str, PriorOrConstant]) -> pm.Model:
    """The model of the daily readings, in which the missing ones are variables."""
    order, history = data.options.order, data.calendar.history
    with pm.Model(coords=coordinates(data), model=None) as graph:
        sds = {name: add_parameter(name, priors[name]) for name in prior_sd_names(data)}
        coefficients = {
            name: pm.Normal(name, prior_mean(data, name), sds[names.PRIOR_SD[name]], dims=dims)
            for name, dims in coefficient_dims(data).items()
        }
        if data.covariates:
            sd = add_parameter(names.COVARIATE_SD, priors[names.COVARIATE_SD])
            dims = "area", "covariate"
            coefficients[names.COVARIATE] = pm.Normal(names.COVARIATE, 0, sd, dims=dims)
        if has_term(priors, names.SHARED_SD):
            coefficients[names.SHARED] = _add_shared_signal(len(history), priors)
        if has_term(priors, names.STATION_DRIFT_SD):
            coefficients[names.STATION_DRIFT] = _add_station_drift(len(data.counts.T), priors)
            dims = "area", "period"
            pm.Deterministic(names.MEAN_LEVEL, mean_level(data, coefficients), dims=dims)

        gamma = pt.zeros(0)
        if order:
            partials = add_parameter(names.PARTIAL, priors[names.PARTIAL], dims=("lag",))
            gamma = pt.stack(from_partial(partials, order))
            gamma = pm.Deterministic(names.GAMMA, gamma, dims="lag")
        rho = add_parameter(names.RHO, priors[names.RHO])
        sigma = add_parameter(names.SIGMA, priors[names.SIGMA], dims=("area",))
        nu = add_parameter(names.NU, priors[names.NU])
        _observe(graph, data, [daily_mean(data, coefficients), gamma, rho, sigma, nu])
    return graph


def _observe(graph: pm.Model, data: ChangePointData, params: list[TensorVariable]) -> None:
    """Add the readings and the missing values, which are two parts of one draw of the whole."""
    whole = joint_distribution(
        None,
        "GSTAR",
        params,
        (data.y.size,),
        partial(_logp, data),
        partial(draw_readings, data),
        support_point=lambda variable, size, mean, *_: mean.reshape(variable.shape),
    )
    readings = whole
    if not data.seen.all():
        (readings, _), (missing, _), _ = create_partial_observed_rv(whole, ~data.seen.ravel())
        graph.register_rv(missing, names.MISSING, default_transform=None)
    graph.add_coord("reading", length=int(data.seen.sum()))
    graph.register_rv(readings, names.VALUE, observed=data.y[data.seen], dims=("reading",))


def _logp(
    data: ChangePointData,
    y: TensorVariable,
    mean: TensorVariable,
    gamma: TensorVariable,
    rho: TensorVariable,
    sigma: TensorVariable,
    nu: TensorVariable,
) -> TensorVariable:
    history = data.calendar.history
    u = z = y.reshape(data.y.shape) - mean
    for lag in range(1, data.options.order + 1):
        is_modelled = (history >= lag)[:, None]
        u -= gamma[lag - 1] * pt.roll(z, lag, 0) * is_modelled
    errors = u - rho * u @ data.weights.T.toarray()
    noise = pm.StudentT.dist(nu, sigma=sigma[data.area_index])
    real, imaginary = data.eigenvalues.real, data.eigenvalues.imag
    log_det = pt.log((1 - rho * real) ** 2 + (rho * imaginary) ** 2).sum() / 2
    return pm.logp(noise, errors).sum() + len(history) * log_det


def draw_readings(
    data: ChangePointData,
    mean: np.ndarray,
    gamma: np.ndarray,
    rho: float,
    sigma: np.ndarray,
    nu: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw `y` on every day at every station, flattened. `sigma` is by area."""
    errors = sigma[data.area_index] * rng.standard_t(nu, mean.shape)
    return (
        mean + departures(errors, data.weights, float(rho), gamma, data.calendar.history)
    ).ravel()


def _add_shared_signal(n_days: int, priors: Mapping[str, PriorOrConstant]) -> TensorVariable:
    sd = add_parameter(names.SHARED_SD, priors[names.SHARED_SD])
    correlation = add_parameter(names.SHARED_CORRELATION, priors[names.SHARED_CORRELATION])
    draw = partial(draw_shared_signal, n_days)
    return joint_distribution(names.SHARED, "AR1", [sd, correlation], (n_days,), _ar1_logp, draw)


def _ar1_logp(
    value: TensorVariable, sd: TensorVariable, correlation: TensorVariable
) -> TensorVariable:
    first = pm.logp(pm.Normal.dist(0, sd / pt.sqrt(1 - correlation**2)), value[0])
    return first + pm.logp(pm.Normal.dist(correlation * value[:-1], sd), value[1:]).sum()


def _add_station_drift(n_periods: int, priors: Mapping[str, PriorOrConstant]) -> TensorVariable:
    """drift[i, p] = correlation * drift[i, p - 1] + sd * innovations[i, p], starting from zero."""
    sd = add_parameter(names.STATION_DRIFT_SD, priors[names.STATION_DRIFT_SD])
    correlation = add_parameter(
        names.STATION_DRIFT_CORRELATION, priors[names.STATION_DRIFT_CORRELATION]
    )
    innovations = pm.Laplace(names.INNOVATIONS, 0, LAPLACE_SCALE, dims=("station", "period"))
    return accumulate(sd * innovations, correlation, n_periods)
