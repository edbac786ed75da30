"""The model, as two PyMC graphs: one of the daily readings, and one of the change points.

Station i is in area a, and day t is in period p, which is one year's run of season s:

    mean[t, i] = level[a, p] + sine[a, p] * sin(angle[t]) + cosine[a, s] * cos(angle[t])
                 + type_effect[type of i] + station_effect[i]
    z[t]       = y[t] - mean[t]
    u[t]       = z[t] - sum over lags l of gamma[l] * z[t - l]
    errors[t]  = (I - rho * W) @ u[t],    errors[t, i] ~ StudentT(nu, 0, sigma[a])

Each day's density has the Jacobian |I - rho * W|. The posterior of the difference between the
areas' levels, with its covariance V, is then the data of the second model:

    difference[p] = baseline[s] + sum over q <= p of change[q] * shift[q]
                    + odd[p] * odd_size[p] + drift[p] + error[p]

`change` and `odd` are Bernoulli, their sizes are Normal(0, shift_sd), the drift is AR(1), and
error ~ MvNormal(0, V).
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.inference.distributions.autoregression import from_partial
from envbayes.models.changepoint.data.network import ChangePointData
from envbayes.models.changepoint.options import parameters as names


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
    return by_area.T @ area_to_station + station_offsets(data, coefficients)


def station_offsets[ArrayT: (np.ndarray, TensorVariable)](
    data: ChangePointData, coefficients: Mapping[str, ArrayT]
) -> ArrayT:
    """(..., n_stations): each station's effect, plus that of its type."""
    if not data.types:
        return coefficients[names.STATION]
    return coefficients[names.STATION] + coefficients[names.TYPE][..., data.type_index]


def build_graph(data: ChangePointData, priors: Mapping[str, PriorOrConstant]) -> pm.Model:
    """The model of the daily readings, in which the missing ones are variables."""
    order, history = data.options.order, data.calendar.history
    with pm.Model(coords=coordinates(data), model=None) as graph:
        sds = {name: add_parameter(name, priors[name]) for name in prior_sd_names(data)}
        coefficients = {
            name: pm.Normal(name, prior_mean(data, name), sds[names.PRIOR_SD[name]], dims=dims)
            for name, dims in coefficient_dims(data).items()
        }

        y = pt.as_tensor(np.nan_to_num(data.y))
        if n_missing := int((~data.seen).sum()):
            y = y[np.nonzero(~data.seen)].set(pm.Flat(names.MISSING, shape=n_missing))
        z = y - daily_mean(data, coefficients)

        u = z
        if order:
            partial = add_parameter(names.PARTIAL, priors[names.PARTIAL], dims=("lag",))
            gamma = pm.Deterministic(
                names.GAMMA, pt.stack(from_partial(partial, order)), dims="lag"
            )
            for lag in range(1, order + 1):
                is_modelled = (history >= lag)[:, None]
                u -= gamma[lag - 1] * pt.roll(z, lag, 0) * is_modelled

        rho = add_parameter(names.RHO, priors[names.RHO])
        errors = u - rho * u @ data.weights.T.toarray()
        sigma = add_parameter(names.SIGMA, priors[names.SIGMA], dims=("area",))
        nu = add_parameter(names.NU, priors[names.NU])
        noise = pm.StudentT.dist(nu, sigma=sigma[data.area_index])
        real, imaginary = data.eigenvalues.real, data.eigenvalues.imag
        log_det = pt.log((1 - rho * real) ** 2 + (rho * imaginary) ** 2).sum() / 2
        pm.Potential(names.ERRORS, pm.logp(noise, errors).sum() + len(history) * log_det)
    return graph


def build_change_graph(
    difference: np.ndarray,
    covariance: np.ndarray,
    periods: pd.DataFrame,
    baseline_sd: float,
    priors: Mapping[str, PriorOrConstant],
) -> pm.Model:
    """The model of the centred differences, with the sizes, baselines and drift integrated out."""
    index = np.arange(len(periods))
    number = periods.number.to_numpy()
    season = periods.season.cat.codes.to_numpy()
    coords = {"period": periods.index, "start": periods.index[1:]}
    with pm.Model(coords=coords, model=None) as graph:
        change_probability, odd_probability, shift_sd, drift_sd, drift_correlation = (
            add_parameter(name, priors[name]) for name in names.CHANGE_PARAMETERS
        )
        change = pm.Bernoulli("change", change_probability, dims="start")
        odd = pm.Bernoulli("odd", odd_probability, dims="period")
        # Two periods share the shifts that came up to the earlier of them.
        n_shared = pt.concatenate([[0], change.cumsum()])[np.minimum.outer(index, index)]
        cov = covariance + baseline_sd**2 * np.equal.outer(season, season)
        cov += drift_sd**2 * drift_correlation ** abs(number - number[:, None])
        cov += shift_sd**2 * (n_shared + pt.diag(odd))
        pm.MvNormal("difference", np.zeros(len(index)), cov, observed=difference, dims="period")
    return graph
