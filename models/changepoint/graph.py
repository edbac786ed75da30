"""The model, as two PyMC graphs. docs/changepoint.md has the same equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.inference.distributions.autoregression import from_partial
from envbayes.models.changepoint.data.network import Network
from envbayes.models.changepoint.options import settings as names


def dimensions(network: Network) -> dict[str, tuple[str, ...]]:
    """Of each set of coefficients, in the order in which the sampler holds them."""
    seasonal = {names.LEVEL: ("area", "period"), names.SINE: ("area", "period")}
    types = {names.TYPE: ("type",)} if network.types else {}
    return {**seasonal, names.COSINE: ("area", "season"), **types, names.STATION: ("station",)}


def coordinates(network: Network) -> dict[str, list[Any]]:
    periods = network.calendar.periods
    return {
        "area": network.areas,
        "period": periods.index.tolist(),
        "season": periods.season.cat.categories.tolist(),
        "type": network.types,
        "station": network.ids.tolist(),
        "lag": [*range(1, network.options.order + 1)],
    }


def mean_of(network: Network, terms: Mapping[str, Any]) -> Any:
    """(day, station), from arrays of coefficients or from their symbols."""
    calendar, (_, sine, cosine) = network.calendar, network.calendar.basis.T
    daily = terms[names.LEVEL][:, calendar.period] + terms[names.SINE][:, calendar.period] * sine
    daily += terms[names.COSINE][:, calendar.season] * cosine
    return daily.T @ np.eye(len(network.areas))[:, network.area] + offsets_of(network, terms)


def offsets_of(network: Network, terms: Mapping[str, Any]) -> Any:
    return terms[names.STATION] + (terms[names.TYPE][..., network.type] if network.types else 0)


def build(network: Network, priors: Mapping[str, PriorOrConstant]) -> pm.Model:
    with pm.Model(coords=coordinates(network), model=None) as model:
        dims, history = dimensions(network), network.calendar.history
        wanted = dict.fromkeys(names.SCALES[name] for name in dims)
        scales = {name: add_parameter(name, priors[name]) for name in wanted}
        terms = {}
        for name, dim in dims.items():
            centre = network.centre * (name == names.LEVEL)
            terms[name] = pm.Normal(name, centre, scales[names.SCALES[name]], dims=dim)

        y, gaps = pt.as_tensor(np.nan_to_num(network.y)), np.nonzero(~network.seen)
        if size := len(gaps[0]):
            y = y[gaps].set(pm.Flat(names.MISSING, shape=size))
        today = departure = y - mean_of(network, terms)
        if order := network.options.order:
            partial = add_parameter(names.PARTIAL, priors[names.PARTIAL], dims=("lag",))
            gamma = pm.Deterministic(
                names.GAMMA, pt.stack(from_partial(partial, order)), dims="lag"
            )
            for lag in range(1, order + 1):
                today -= gamma[lag - 1] * pt.roll(departure, lag, 0) * (history >= lag)[:, None]

        rho = add_parameter(names.RHO, priors[names.RHO])
        errors = today - rho * today @ network.weights.T.toarray()
        sigma = add_parameter(names.SIGMA, priors[names.SIGMA], dims=("area",))
        noise = pm.StudentT.dist(
            add_parameter(names.NU, priors[names.NU]), sigma=sigma[network.area]
        )
        roots = network.eigenvalues
        determinant = pt.log((1 - rho * roots.real) ** 2 + (rho * roots.imag) ** 2).sum() / 2
        pm.Potential(names.ERRORS, pm.logp(noise, errors).sum() + len(history) * determinant)
    return model


def build_changes(
    difference: np.ndarray,
    covariance: np.ndarray,
    periods: pd.DataFrame,
    baseline_sd: float,
    priors: Mapping[str, PriorOrConstant],
) -> pm.Model:
    """Of the centred differences, with the shifts and the seasons' baselines summed out."""
    with pm.Model(
        coords={"period": periods.index, "start": periods.index[1:]}, model=None
    ) as model:
        chance, odd_chance, shift_sd, drift_sd, correlation = (
            add_parameter(name, priors[name]) for name in names.CHANGE_PRIORS
        )
        change = pm.Bernoulli("change", chance, dims="start")
        odd = pm.Bernoulli("odd", odd_chance, dims="period")
        at, number, season = (
            np.arange(len(periods)),
            periods.number.values,
            periods.season.cat.codes,
        )
        shared = pt.concatenate([[0], change.cumsum()])[np.minimum.outer(at, at)]
        total = covariance + baseline_sd**2 * np.equal.outer(season.values, season.values)
        total += drift_sd**2 * correlation ** abs(number - number[:, None])
        total += shift_sd**2 * (shared + pt.diag(odd))
        pm.MvNormal("difference", np.zeros(len(at)), total, observed=difference, dims="period")
    return model
