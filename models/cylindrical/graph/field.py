"""The PyMC graph: a Potts field of labels, and a cylindrical density in each class."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from envbayes.inference.core.priors import Prior, PriorOrConstant, add_parameter
from envbayes.inference.core.support import in_double
from envbayes.inference.potts.distribution import Potts
from envbayes.models.cylindrical.data.density import draw_vectors
from envbayes.models.cylindrical.data.sites import CylindricalData
from envbayes.models.cylindrical.graph.distribution import Cylindrical, direction_terms, speed_terms
from envbayes.models.cylindrical.graph.priors import Priors
from envbayes.models.cylindrical.options import SPATIAL, Families


def build_graph(
    data: CylindricalData, priors: Priors, n_classes: int, path: xr.DataArray
) -> pm.Model:
    """Build the graph. With k = labels[i], it is

        p(labels) = exp(spatial_dependence * the number of neighbours that agree) / Z
        (direction[i], speed[i]) ~ Cylindrical(
            location[k], concentration[k], shape[k], scale[k], dependence[k]
        )

    A site with only one of the two values has that margin. A calm one has P(speed < calm).

    Parameters
    ----------
    data
        The map.
    priors
        A prior or a constant for every parameter.
    n_classes
        The number of classes.
    path
        What `sample_path` gave, for Z.

    Returns
    -------
    pymc.Model
    """
    emission = data.emission
    direction_family, speed_family = emission.families
    with pm.Model(coords={"class": np.arange(1, n_classes + 1)}, model=None) as graph:
        location = _add_location(priors["location"])
        concentration = add_parameter("concentration", priors["concentration"], dims=("class",))
        shape = add_parameter("shape", priors["shape"], dims=("class",))
        scale = add_parameter("scale", priors["scale"], dims=("class",))
        dependence = add_parameter("dependence", priors["dependence"], dims=("class",))
        spatial = add_parameter(SPATIAL, priors[SPATIAL])
        labels = Potts("labels", spatial, n_classes, data.neighbours, path)

        sites = np.flatnonzero(emission.complete)
        k = labels[sites]
        Cylindrical(
            "vectors",
            location[k],
            concentration[k],
            shape[k],
            scale[k],
            dependence[k],
            direction=direction_family,
            speed=speed_family,
            observed=np.column_stack([emission.direction[sites], emission.speed[sites]]),
        )

        sites = np.flatnonzero(emission.has_direction & ~emission.has_speed)
        if len(sites):
            k = labels[sites]
            pm.CustomDist(
                "directions",
                location[k],
                concentration[k],
                logp=lambda value, mu, kappa: (
                    direction_terms(value, mu, kappa, direction_family).logp
                ),
                random=partial(_draw_directions, emission.families),
                observed=emission.direction[sites],
            )

        sites = np.flatnonzero(emission.has_speed & ~emission.has_direction)
        if len(sites):
            k, speeds = labels[sites], emission.speed[sites]
            if speed_family == "weibull":
                pm.Weibull("speeds", shape[k], scale[k], observed=speeds)
            else:
                pm.Gamma("speeds", shape[k], 1 / scale[k], observed=speeds)

        sites = np.flatnonzero(emission.is_calm)
        if len(sites):
            calm_probability = speed_terms(emission.calm, shape, scale, speed_family).cdf
            pm.Bernoulli(
                "calms", calm_probability[labels[sites]], observed=np.ones(len(sites), int)
            )
    return graph


def _draw_directions(
    families: Families,
    location: np.ndarray,
    concentration: np.ndarray,
    rng: np.random.Generator,
    size: Sequence[int] | None = None,
) -> np.ndarray:
    return draw_vectors(families, location, concentration, 1, 1, 0, rng=rng, size=size)[..., 0]


def _add_location(prior: PriorOrConstant) -> TensorVariable:
    if not isinstance(prior, Prior):
        return add_parameter("location", prior, dims=("class",))
    # A transform would put a wall where the turn starts. The sampler wraps around instead.
    return prior.pymc_distribution(
        "location", **in_double(prior.parameters), dims="class", default_transform=None
    )
