"""Readings that the model gives: the gaps filled in, and whole replicates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from envbayes.data.tables.transforms import BACK
from envbayes.inference.core.priors import PriorOrConstant
from envbayes.models.changepoint import graph
from envbayes.models.changepoint.data.network import ChangePointData
from envbayes.models.changepoint.options.parameters import GAMMA, NU, RHO, SIGMA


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
    """The field z that has these (n_days, n_stations) errors, by the equations in graph.py."""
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
        sigma = np.broadcast_to(params[SIGMA], len(data.areas))[data.area_index]
        errors = sigma * rng.standard_t(params[NU], data.y.shape)
        gamma = params.get(GAMMA, ())
        z = departures(errors, data.weights, params[RHO], gamma, data.calendar.history)
        replicates[index] = (z + graph.daily_mean(data, params))[data.seen]
    return replicates
