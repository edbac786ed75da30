"""Readings that the model gives: the gaps filled in, and whole replicates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from envbayes.data.tables.transforms import BACK
from envbayes.models.changepoint.data.network import ChangePointData
from envbayes.models.changepoint.graph import daily
from envbayes.models.changepoint.graph.simulation import draw_shared_signal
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


def draw_replicates(
    data: ChangePointData, draws: Mapping[str, np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """(n_draws, n_readings): new transformed readings, from draws of every parameter.

    The shared signal and the drift are new too, unless `draws` has them.
    """
    replicates = np.empty((len(draws[names.LEVEL]), data.seen.sum()), np.float32)
    for number, row in enumerate(replicates):
        params: dict[str, Any] = {name: values[number] for name, values in draws.items()}
        terms = draw_optional_terms(data, params, rng) | params
        if names.INNOVATIONS in params:
            changes = params[names.STATION_DRIFT_SD] * params[names.INNOVATIONS]
            correlation = params[names.STATION_DRIFT_CORRELATION]
            terms[names.STATION_DRIFT] = daily.accumulate(changes, correlation, changes.shape[1])
        sigma = np.broadcast_to(params[names.SIGMA], len(data.areas))
        noise = params.get(names.GAMMA, np.empty(0)), params[names.RHO], sigma, params[names.NU]
        row[:] = daily.draw_readings(data, daily.daily_mean(data, terms), *noise, rng)[
            data.seen.ravel()
        ]
    return replicates


def draw_optional_terms(
    data: ChangePointData, params: Mapping[str, Any], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """A new shared signal and new drift from their priors, if the model has them."""
    terms = {}
    if params.get(names.SHARED_SD):
        terms[names.SHARED] = draw_shared_signal(
            len(data.y), params[names.SHARED_SD], params[names.SHARED_CORRELATION], rng
        )
    if params.get(names.STATION_DRIFT_SD):
        shape = len(data.ids), len(data.calendar.periods)
        terms[names.STATION_DRIFT] = draw_station_drift(
            shape, params[names.STATION_DRIFT_SD], params[names.STATION_DRIFT_CORRELATION], rng
        )
    return terms


def draw_station_drift(
    shape: tuple[int, int], sd: float, correlation: float, rng: np.random.Generator
) -> np.ndarray:
    """(n_stations, n_periods): an AR(1) for each station, with Laplace innovations of this sd."""
    return daily.accumulate(rng.laplace(0, sd * daily.LAPLACE_SCALE, shape), correlation, shape[1])
