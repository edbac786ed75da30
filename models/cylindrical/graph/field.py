"""The PyMC graph: a Potts field of labels, and a cylindrical density in each class."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from envbayes.inference.core.priors import Prior, PriorOrConstant, add_parameter
from envbayes.inference.core.support import in_double
from envbayes.inference.potts.distribution import Potts
from envbayes.models.cylindrical.data.sites import Sites
from envbayes.models.cylindrical.graph.distribution import (
    NAMES,
    Cylindrical,
    direction_terms,
    speed_terms,
)
from envbayes.models.cylindrical.graph.priors import Priors
from envbayes.models.cylindrical.options import SPATIAL


def build(sites: Sites, priors: Priors, n_classes: int, path: xr.DataArray) -> pm.Model:
    data = sites.emission
    direction_family, speed_family = data.families
    with pm.Model(coords={"class": np.arange(1, n_classes + 1)}) as model:
        location = _add_location(priors["location"])
        concentration, shape, scale, dependence = (
            add_parameter(name, priors[name], dims=("class",)) for name in NAMES[1:]
        )
        spatial = add_parameter(SPATIAL, priors[SPATIAL])
        labels = Potts("labels", spatial, n_classes, sites.neighbours, path)

        at = np.flatnonzero(data.whole)
        Cylindrical(
            "vectors",
            *(one[labels[at]] for one in (location, concentration, shape, scale, dependence)),
            direction=direction_family,
            speed=speed_family,
            observed=np.column_stack([data.direction[at], data.speed[at]]),
        )
        if len(at := np.flatnonzero(data.has_direction & ~data.has_speed)):
            own = location[labels[at]], concentration[labels[at]]
            pm.Potential(
                "directions", direction_terms(data.direction[at], *own, direction_family)[0]
            )
        if len(at := np.flatnonzero(data.has_speed & ~data.has_direction)):
            own = shape[labels[at]], scale[labels[at]]
            pm.Potential("speeds", speed_terms(data.speed[at], *own, speed_family)[0])
        if len(at := np.flatnonzero(data.is_calm)):
            below = speed_terms(data.calm, shape, scale, speed_family)[1]
            pm.Potential("calms", pt.log(below)[labels[at]])
    return model


def _add_location(prior: PriorOrConstant) -> Any:
    if not isinstance(prior, Prior):
        return add_parameter("location", prior, dims=("class",))
    # A transform would put a wall where the turn starts. The sampler wraps around instead.
    return prior.pymc_distribution(
        "location", **in_double(prior.parameters), dims="class", default_transform=None
    )
