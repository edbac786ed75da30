"""The model, as a PyMC graph, and the default priors that are scaled to its data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from envbayes.data.space.mesh import Mesh
from envbayes.inference.core.priors import Prior, PriorOrConstant, add_parameter
from envbayes.inference.distributions.joint import joint_distribution
from envbayes.inference.distributions.matern import matern_field
from envbayes.models.abundance.data.build import AbundanceData, Part
from envbayes.models.abundance.options import PRESENCE

LATENT = "log_density"
# The default log precision of an effect, above that at which its mean square is one.
DEFAULT_LOG_PRECISION = 1.5
PREDICTOR_SD = 3  # the default prior sd of what the formula adds at a typical surveyed point
DEFAULT_RANGE = 0.2  # the median of its prior, as a share of the map's diameter


def build_graph(
    data: AbundanceData,
    prepared: xr.Dataset,
    priors: Mapping[str, PriorOrConstant],
    centres: Mapping[str, np.ndarray],
    latent: bool,
) -> pm.Model:
    """Build the graph. Over the survey, with X, Z and K the three kinds of basis::

        coefficients         ~ Normal(centre, precision = coefficient_precision * X'X)
        smooth_weights[j]    ~ Normal(0, precision = smooth_precision[j] * I)
        time_weights         ~ Normal(0, precision = time_precision * I)
        spatial_weights      ~ Normal(0, precision = spatial_precision * K'QK)
        spatial_field        ~ Matern(spatial_range, spatial_sd)
        spatiotemporal_field ~ Matern(spatial_range, spatiotemporal_sd, time_correlation**gap)

        predictor = X coefficients + Z smooth_weights + time_weights[time] + K spatial_weights
                    + spatial_field(position) + spatiotemporal_field[time](position)
        response  ~ family(predictor + offset + log(area surveyed), noise_precision)

    The options say which terms there are. Q is the precision of an intrinsic autoregression on the
    neighbours. A user's prior on `coefficients` replaces the first line. A delta-gamma has all the
    terms again, under names that start with `presence_`, for the log odds of a response above zero.

    Parameters
    ----------
    data, prepared, priors
        The model's.
    centres
        The coefficients' prior mean, by each part's prefix.
    latent
        Whether to write out the Poisson-lognormal's noise, as the Gibbs sampler needs::

            log_density ~ Normal(predictor + offset, precision = noise_precision)
            count       ~ Poisson(area surveyed * exp(log_density))

    Returns
    -------
    pymc.Model
    """
    survey, family = data.survey, data.family
    with pm.Model(coords=_coords(data, prepared), model=None) as graph:
        design = pm.Data("design", data.terms.design(prepared, data.survey_rows))
        predictors = {}
        for part in data.parts:
            predictors[part.prefix] = design @ _weights(
                data, prepared, priors, part.prefix, centres[part.prefix]
            )
            if "nodes" in prepared:
                mesh = Mesh.from_dataset(prepared)
                predictors[part.prefix] += _field(data, mesh, priors, part.prefix)
        predictor = predictors[""] + pm.Data("offset", data.survey_rows.offset)
        log_exposure = pm.Data("log_exposure", np.log(survey.exposure))

        main = data.parts[0]
        params = main.params(add_parameter(name, priors[name]) for name in main.parameters)
        if PRESENCE in predictors:
            params["presence"] = predictors[PRESENCE]
        counts = pm.Data("counts", survey.response.astype(np.int64 if family.discrete else float))
        observed = {"observed": counts, "dims": survey.unit}
        if latent:
            predictor = pm.Deterministic("predictor", predictor, dims=survey.unit)
            log_density = pm.Normal(LATENT, predictor, tau=params["precision"], dims=survey.unit)
            pm.Poisson(survey.variable, pt.exp(log_density + log_exposure), **observed)
        else:
            family.observe(survey.variable, predictor + log_exposure, params, **observed)
    return graph


def scaled_priors(data: AbundanceData, prepared: xr.Dataset) -> dict[str, PriorOrConstant]:
    """Priors for the weights' precisions that mean the same for any survey and any basis."""
    precision = float(f"{len(data.terms.names) / PREDICTOR_SD**2 / len(data.survey):.1g}")
    priors: dict[str, PriorOrConstant] = {"coefficient_precision": precision}
    for name, unit in data.terms.unit_precisions(prepared).items():
        # To the nearest half. Adding 0.0 keeps a zero from printing as -0.0.
        mu = np.round(2 * (np.log(unit) + DEFAULT_LOG_PRECISION)) / 2 + 0.0
        priors[name] = Prior("LogNormal", mu=mu if np.ptp(mu) else mu.item(0), sigma=1.5)
    return priors


def level_coefficients(
    data: AbundanceData, prepared: xr.Dataset, part: Part, level: float
) -> np.ndarray:
    """The coefficients under which the predictor is nearest to one level everywhere."""
    fixed = data.terms.design(prepared, part.rows)[:, : len(data.terms.names)]
    coefficients = np.linalg.lstsq(fixed, np.full(len(fixed), level))[0]
    is_rounding = abs(coefficients) * abs(fixed).max(axis=0) < 1e-9  # it would show in the prior
    return np.where(is_rounding, 0.0, coefficients)


def range_prior(mesh: Mesh) -> Prior:
    """A prior that puts the range between about a 25th of the map and all of it."""
    return Prior("LogNormal", mu=round(math.log(DEFAULT_RANGE * mesh.extent), 1), sigma=0.8)


def _coords(data: AbundanceData, prepared: xr.Dataset) -> dict[str, Any]:
    terms = data.terms
    coords = {data.survey.unit: data.survey.ids, "term": terms.names}
    if terms.smooths:
        coords["smooth"] = [smooth.column for smooth in terms.smooths]
        coords["knot"] = [
            f"{smooth.column} {knot + 1}"
            for smooth in terms.smooths
            for knot in range(len(smooth.knots))
        ]
    if terms.has_levels:
        coords["time"] = list(data.survey.times)
    return coords | {dim: prepared[dim].to_numpy() for dim in ("vector", "node") if dim in prepared}


def _weights(
    data: AbundanceData,
    prepared: xr.Dataset,
    priors: Mapping[str, PriorOrConstant],
    prefix: str,
    centre: np.ndarray,
) -> TensorVariable:
    """Add the weights of the design's columns, with their precisions."""

    def parameter(name: str, *dims: str) -> TensorVariable:
        return add_parameter(prefix + name, priors[prefix + name], dims=dims)

    terms = data.terms
    if f"{prefix}coefficients" in priors:
        weights = [parameter("coefficients", "term")]
    else:
        precision = parameter("coefficient_precision")
        weights = [_penalised(f"{prefix}coefficients", centre, precision, terms.gram, "term")]
    if terms.smooths:
        sizes = [len(smooth.knots) for smooth in terms.smooths]
        sd = parameter("smooth_precision", "smooth")[np.repeat(range(len(sizes)), sizes)] ** -0.5
        weights.append(pm.Normal(f"{prefix}smooth_weights", 0, sd, dims="knot"))
    if terms.has_levels:
        sd = parameter("time_precision") ** -0.5
        weights.append(pm.Normal(f"{prefix}time_weights", 0, sd, dims="time"))
    if "basis" in prepared:
        precision, penalty = parameter("spatial_precision"), prepared["roughness"].to_numpy()
        zeros = np.zeros(len(penalty))
        weights.append(_penalised(f"{prefix}spatial_weights", zeros, precision, penalty, "vector"))
    return pt.concatenate(weights)


def _field(
    data: AbundanceData, mesh: Mesh, priors: Mapping[str, PriorOrConstant], prefix: str
) -> TensorVariable:
    """Add the Matérn fields with their parameters, and return their sum at each point."""

    def parameter(name: str) -> TensorVariable:
        return add_parameter(prefix + name, priors[prefix + name])

    corners, weights = mesh.interpolation(data.survey.positions)
    distance, sd = parameter("spatial_range"), parameter("spatial_sd")
    values = matern_field(f"{prefix}spatial_field", mesh, distance, sd, dims=["node"])[corners]
    if data.spatiotemporal != "none":
        sd, lags = parameter("spatiotemporal_sd"), pt.zeros(len(data.survey.times))
        if data.spatiotemporal == "ar1":
            lags = lags[1:].set(parameter("time_correlation") ** data.survey.time_gaps())
        name = f"{prefix}spatiotemporal_field"
        by_time = matern_field(name, mesh, distance, sd, lags, dims=["time", "node"])
        values += by_time[data.survey.time_index[:, None], corners]
    return (values * weights).sum(axis=1)


def _penalised(
    name: str, mean: np.ndarray, precision: TensorVariable, penalty: np.ndarray, dim: str
) -> TensorVariable:
    """Normal, with `precision` times `penalty` as its precision matrix.

    MvNormal would factorise that product at every step. Here `root` is the penalty's upper
    Cholesky factor, found once.
    """
    root = pm.Data(f"{name}_root", np.linalg.cholesky(penalty).T.copy())
    return joint_distribution(
        name,
        "MvNormal",
        [mean, precision, root],
        mean.shape,
        _logp,
        _random,
        support_point=lambda variable, size, mean, *_: pt.zeros_like(variable) + mean,
        dims=dim,
    )


def _logp(
    value: TensorVariable, mean: TensorVariable, precision: TensorVariable, root: TensorVariable
) -> TensorVariable:
    constant = value.shape[-1] * pt.log(precision / math.tau) / 2 + pt.log(pt.diag(root)).sum()
    return constant - precision * ((root @ (value - mean)) ** 2).sum() / 2


def _random(
    mean: np.ndarray, precision: np.ndarray, root: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    return mean + np.linalg.solve(root, rng.standard_normal(len(mean))) / np.sqrt(precision)
