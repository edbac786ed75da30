"""Readings that the model gives: the gaps filled in, and whole replicates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import signal, sparse

from envbayes.data.tables.transforms import BACK
from envbayes.inference.core.priors import PriorOrConstant
from envbayes.models.changepoint.data.network import ChangePointData
from envbayes.models.changepoint.graph import daily
from envbayes.models.changepoint.options import parameters as names


def filled_readings(data: ChangePointData, field: xr.Dataset) -> xr.Dataset:
    """The readings in their own units, with the gaps filled from a result's group `field`."""
    variables = {"observed": data.readings.notnull()}
    for name, key in {"value": "mean", "lower": "lower", "upper": "upper"}.items():
        if key in field:
            values = data.readings.to_numpy().copy()
            values[~data.seen] = BACK[data.options.transform](field[key].to_numpy())
            variables[name] = data.readings.copy(data=values)
    return xr.Dataset(variables)


def departures(
    errors: np.ndarray,
    weights: sparse.sparray,
    rho: float,
    gamma: Sequence[float] | np.ndarray,
    history: np.ndarray,
) -> np.ndarray:
    """The field z that has these (n_days, n_stations) errors, as in graph/daily.py."""
    z = np.linalg.solve(np.eye(errors.shape[1]) - rho * weights, errors.T).T.copy()
    for day, n_earlier in enumerate(history):
        for lag, coefficient in enumerate(gamma[:n_earlier], 1):
            z[day] += coefficient * z[day - lag]
    return z


def draw_replicates(
    data: ChangePointData,
    posterior: xr.Dataset,
    priors: Mapping[str, PriorOrConstant],
    rng: np.random.Generator,
) -> np.ndarray:
    """(n_chains, n_draws, n_readings): new transformed readings. `priors` has the fixed values."""
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    replicates = np.empty((*shape, data.seen.sum()), np.float32)
    for index in np.ndindex(shape):
        params: dict[str, Any] = dict(priors)
        params |= {str(name): draws.values[index] for name, draws in posterior.items()}
        sigma = np.broadcast_to(params[names.SIGMA], len(data.areas))[data.area_index]
        errors = sigma * rng.standard_t(params[names.NU], data.y.shape)
        gamma = params.get(names.GAMMA, ())
        z = departures(errors, data.weights, params[names.RHO], gamma, data.calendar.history)
        terms = params | draw_optional_terms(data, params, rng)
        replicates[index] = (z + daily.daily_mean(data, terms))[data.seen]
    return replicates


def draw_optional_terms(
    data: ChangePointData, params: Mapping[str, Any], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """A new shared signal and new drift from their priors, if the model has them."""
    terms = {}
    if params[names.SHARED_SD]:
        terms[names.SHARED] = draw_shared_signal(
            len(data.y), params[names.SHARED_SD], params[names.SHARED_CORRELATION], rng
        )
    if params[names.STATION_DRIFT_SD]:
        shape = len(data.ids), len(data.calendar.periods)
        terms[names.STATION_DRIFT] = draw_station_drift(
            shape, params[names.STATION_DRIFT_SD], params[names.STATION_DRIFT_CORRELATION], rng
        )
    return terms


def draw_shared_signal(
    n_days: int, sd: float, correlation: float, rng: np.random.Generator
) -> np.ndarray:
    """(n_days,): a stationary AR(1), whose innovations have this sd."""
    innovations = rng.normal(0, sd, n_days)
    innovations[0] /= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], innovations)


def draw_station_drift(
    shape: tuple[int, int], sd: float, correlation: float, rng: np.random.Generator
) -> np.ndarray:
    """(n_stations, n_periods): an AR(1) for each station, with Laplace innovations of this sd."""
    return daily.accumulate(rng.laplace(0, sd * daily.LAPLACE_SCALE, shape), correlation, shape[1])
