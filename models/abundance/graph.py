"""The model, as a PyMC graph, and the default priors that are scaled to its data."""

import math
from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from envbayes.inference.core.priors import Prior, PriorOrConstant, add_parameter
from envbayes.models.abundance.data.survey import AbundanceData
from envbayes.models.abundance.data.terms import Terms
from envbayes.models.abundance.options import NOISE, noise_params

LATENT = "log_density"
# The default log precision of an effect, above that at which its mean square is one.
DEFAULT_LOG_PRECISION = 1.5


def build_graph(
    data: AbundanceData, prepared: xr.Dataset, priors: Mapping[str, PriorOrConstant], latent: bool
) -> pm.Model:
    """Build the graph. Over the surveyed cells, with X, Z and K the three kinds of basis::

        coefficients      ~ Normal(0, precision = coefficient_precision * X'X)
        smooth_weights[j] ~ Normal(0, precision = smooth_precision[j] * I)
        spatial_weights   ~ Normal(0, precision = spatial_precision * K'QK)
        predictor         = X coefficients + Z smooth_weights + K spatial_weights + offset
        count             ~ family(predictor + log(effort * area), noise_precision)

    Q is the precision of an intrinsic autoregression on the neighbours. A user's prior on
    `coefficients` replaces the first line.

    Parameters
    ----------
    data, prepared, priors
        The model's.
    latent
        Whether to write out the Poisson-lognormal's noise, as the Gibbs sampler needs::

            log_density ~ Normal(predictor, precision = noise_precision)
            count       ~ Poisson(effort * area * exp(log_density))

    Returns
    -------
    pymc.Model
    """
    cells, terms, family = data.cells, data.terms, data.family
    surveyed = cells.surveyed
    blocks = terms.blocks(prepared)
    with pm.Model(coords={"cell": cells.ids[surveyed], "term": terms.names}, model=None) as graph:
        if "coefficients" in priors:
            weights = [add_parameter("coefficients", priors["coefficients"], dims=("term",))]
        else:
            precision = add_parameter("coefficient_precision", priors["coefficient_precision"])
            weights = [_penalised("coefficients", precision, blocks[0].penalty, "term")]
        if terms.smooths:
            columns = [smooth.column for smooth in terms.smooths]
            sizes = [len(smooth.knots) for smooth in terms.smooths]
            knots = [
                f"{column} {knot + 1}"
                for column, size in zip(columns, sizes, strict=True)
                for knot in range(size)
            ]
            graph.add_coords({"smooth": columns, "knot": knots})
            precision = add_parameter(
                "smooth_precision", priors["smooth_precision"], dims=("smooth",)
            )
            smooth_index = np.repeat(range(len(sizes)), sizes)
            sd = precision[smooth_index] ** -0.5
            weights.append(pm.Normal("smooth_weights", 0, sd, dims="knot"))
        if "basis" in prepared:
            graph.add_coord("vector", prepared["vector"].to_numpy())
            precision = add_parameter("spatial_precision", priors["spatial_precision"])
            weights.append(_penalised("spatial_weights", precision, blocks[-1].penalty, "vector"))

        design = pm.Data("design", terms.design(prepared, surveyed))
        predictor = design @ pt.concatenate(weights) + pm.Data("offset", terms.offset[surveyed])
        log_exposure = pm.Data("log_exposure", np.log(cells.exposure))
        noise = add_parameter(NOISE, priors[NOISE]) if family.parameters else None
        counts = pm.Data("counts", cells.count[surveyed].astype(np.int64))
        if latent:
            predictor = pm.Deterministic("predictor", predictor, dims="cell")
            log_density = pm.Normal(LATENT, predictor, tau=noise, dims="cell")
            pm.Poisson("count", pt.exp(log_density + log_exposure), observed=counts, dims="cell")
        else:
            params = noise_params(family, noise)
            family.observe("count", predictor + log_exposure, params, observed=counts, dims="cell")
    return graph


def scaled_priors(terms: Terms, prepared: xr.Dataset) -> dict[str, PriorOrConstant]:
    """Priors for the weights' precisions that mean the same for any survey and any basis."""
    # Each direction among the covariates then moves the log density with an sd of about ten.
    precision = float(f"{0.01 / len(terms.cells.surveyed):.1g}")
    priors: dict[str, PriorOrConstant] = {"coefficient_precision": precision}
    for name, unit in terms.unit_precisions(prepared).items():
        # To the nearest half. Adding 0.0 keeps a zero from printing as -0.0.
        mu = np.round(2 * (np.log(unit) + DEFAULT_LOG_PRECISION)) / 2 + 0.0
        priors[name] = Prior("LogNormal", mu=mu if np.ptp(mu) else mu.item(0), sigma=1.5)
    return priors


def _penalised(
    name: str, precision: TensorVariable, penalty: np.ndarray, dim: str
) -> TensorVariable:
    """Normal about zero, with `precision` times `penalty` as its precision matrix.

    MvNormal would factorise that product at every step. Here `root` is the penalty's upper
    Cholesky factor, found once.
    """
    root = pm.Data(f"{name}_root", np.linalg.cholesky(penalty).T.copy())
    return pm.CustomDist(
        name,
        precision,
        root,
        logp=_logp,
        random=_random,
        support_point=_support_point,
        signature="(),(n,n)->(n)",
        dims=dim,
    )


def _logp(value: TensorVariable, precision: TensorVariable, root: TensorVariable) -> TensorVariable:
    constant = value.shape[-1] * pt.log(precision / math.tau) / 2 + pt.log(pt.diag(root)).sum()
    return constant - precision * ((value @ root.T) ** 2).sum(axis=-1) / 2


def _random(
    precision: np.ndarray,
    root: np.ndarray,
    rng: np.random.Generator,
    size: tuple[int, ...] | None = None,
) -> np.ndarray:
    white = rng.standard_normal((*(size or ()), root.shape[-1], 1))
    return np.linalg.solve(root, white)[..., 0] / np.sqrt(precision)[..., None]


def _support_point(variable: TensorVariable, *_: TensorVariable) -> TensorVariable:
    return pt.zeros_like(variable)
