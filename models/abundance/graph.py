"""The model, as a PyMC graph. docs/abundance.md has the same equations."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.inference.distributions.family import Family
from envbayes.models.abundance.data.terms import Terms
from envbayes.models.abundance.options import NOISE, noise_params


def build(
    terms: Terms,
    prepared: xr.Dataset,
    family: Family,
    priors: Mapping[str, PriorOrConstant],
    latent: bool,
) -> pm.Model:
    """With `latent`, each surveyed cell's log density is a variable; else it is integrated out."""
    cells, blocks = terms.cells, terms.blocks(prepared)
    seen = cells.surveyed
    with pm.Model(coords={"cell": cells.ids[seen], "term": terms.names}, model=None) as model:
        if "coefficients" in priors:
            weights = [add_parameter("coefficients", priors["coefficients"], dims=("term",))]
        else:
            precision = add_parameter("coefficient_precision", priors["coefficient_precision"])
            weights = [_penalised("coefficients", precision, blocks[0].penalty, "term")]
        if smooths := terms.smooths:
            knots = [f"{one.column} {k + 1}" for one in smooths for k in range(len(one.knots))]
            model.add_coords({"smooth": [one.column for one in smooths], "knot": knots})
            precision = add_parameter(
                "smooth_precision", priors["smooth_precision"], dims=("smooth",)
            )
            owner = np.repeat(range(len(smooths)), [len(one.knots) for one in smooths])
            weights.append(pm.Normal("smooth_weights", 0, precision[owner] ** -0.5, dims="knot"))
        if "basis" in prepared:
            model.add_coord("vector", prepared["vector"].to_numpy())
            precision = add_parameter("spatial_precision", priors["spatial_precision"])
            weights.append(_penalised("spatial_weights", precision, blocks[-1].penalty, "vector"))

        design = pm.Data("design", terms.design(prepared, seen))
        predictor = design @ pt.concatenate(weights) + pm.Data("offset", terms.offset[seen])
        exposure = pm.Data("log_exposure", np.log(cells.exposure))
        noise = add_parameter(NOISE, priors[NOISE]) if family.parameters else None
        counts = pm.Data("counts", cells.count[seen].astype(np.int64))
        if latent:
            predictor = pm.Deterministic("predictor", predictor, dims="cell")
            density = pm.Normal("log_density", predictor, tau=noise, dims="cell")
            pm.Poisson("count", pt.exp(density + exposure), observed=counts, dims="cell")
        else:
            params = noise_params(family, noise)
            family.observe("count", predictor + exposure, params, observed=counts, dims="cell")
    return model


def _penalised(name: str, precision: Any, penalty: np.ndarray, dim: str) -> Any:
    """Normal about zero, with `precision` times `penalty` as its precision matrix.

    MvNormal would factorise that product at every step.
    """
    root = pm.Data(f"{name}_root", np.linalg.cholesky(penalty).T.copy())
    parts = {"logp": _logp, "random": _random, "support_point": _zeros}
    return pm.CustomDist(name, precision, root, **parts, signature="(),(n,n)->(n)", dims=dim)


def _logp(value: Any, precision: Any, root: Any) -> Any:
    scale = value.shape[-1] * pt.log(precision / math.tau) / 2 + pt.log(pt.diag(root)).sum()
    return scale - precision * ((value @ root.T) ** 2).sum(axis=-1) / 2


def _random(precision: Any, root: np.ndarray, rng: np.random.Generator, size: Any = None) -> Any:
    white = rng.standard_normal((*(size or ()), root.shape[-1], 1))
    return np.linalg.solve(root, white)[..., 0] / np.sqrt(precision)[..., None]


def _zeros(variable: Any, size: Any, precision: Any, root: Any) -> Any:
    return pt.zeros_like(variable)
