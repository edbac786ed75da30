"""The model, as a PyMC graph. docs/harvest.md has the same equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from envbayes.inference.core.priors import PriorOrConstant, add_parameter
from envbayes.models.harvest.data.classes import AgeClasses
from envbayes.models.harvest.options import EFFECT, RATES, RATIO, SHARES, VARIANCE, HarvestOptions


def build(
    counts: xr.DataArray,
    classes: AgeClasses,
    growth: np.ndarray,
    priors: Mapping[str, PriorOrConstant],
    options: HarvestOptions,
) -> pm.Model:
    """`counts` is (year, age), or (group, year, age) with a `growth` for each group."""
    cells, group = tuple(map(str, counts.dims)), tuple(map(str, counts.dims[:-2]))
    with pm.Model(coords={dim: counts[dim].to_numpy() for dim in cells}, model=None) as model:
        alpha, beta, juvenile, adult = (
            add_parameter(name, priors[name], dims=group)[..., None] for name in RATES
        )
        pm.Deterministic(RATIO, (juvenile / adult)[..., 0], dims=group)

        # The stable age distribution, just after the hunt.
        survivorship = _survivorship(classes.lived / classes.max_age, alpha, beta)
        spared = (1 - juvenile) ** classes.hunts[0] * (1 - adult) ** classes.hunts[1]
        shrinkage = pm.Data("growth_rate", growth)[..., None] ** -classes.lived
        sizes = (survivorship * spared * shrinkage) @ classes.members.astype(float)
        shares = sizes / sizes.sum(axis=-1, keepdims=True)
        pm.Deterministic(SHARES, shares, dims=(*group, "age"))

        if options.variance == "by_age":
            variance = add_parameter(VARIANCE, priors[VARIANCE], dims=(*group, "age"))
        else:
            variance = add_parameter(VARIANCE, priors[VARIANCE], dims=group)[..., None]
        effect = pm.Normal(EFFECT, 0, pt.sqrt(variance)[..., None, :], dims=cells)
        yearly = pm.math.invlogit(pm.math.logit(shares)[..., None, :] + effect)

        chance = pt.where(classes.juvenile, juvenile, adult)
        # For each animal that outlives the hunt, p / (1 - p) were killed. The paper has p.
        killed = chance if options.variant == "published" else chance / (1 - chance)
        known = counts.notnull() | counts.isnull().all("age")
        expected = yearly * killed[..., None, :] * pm.Data("known", known.to_numpy() * 1.0)
        observed = pm.Data("counts", counts.fillna(0).to_numpy().astype(np.int64))
        composition = expected / expected.sum(axis=-1, keepdims=True)
        pm.Multinomial("count", observed.sum(axis=-1), composition, observed=observed, dims=cells)
    return model


def _survivorship(x: np.ndarray, alpha: Any, beta: Any) -> Any:
    """One less the Beta distribution function, written so that small values keep their digits."""
    return pt.where(x > 0, pt.betainc(beta, alpha, np.where(x > 0, 1 - x, 0.5)), 1.0)
