"""The registry of models. It imports none of them until one is asked for."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from envbayes.data.core.errors import InputError, suggest
from envbayes.data.core.stack import with_stack_room

if TYPE_CHECKING:
    from envbayes.inference.core.model import Model


class Entry(NamedTuple):
    """A model's class, which its package exports, and its line in `envbayes list`."""

    class_name: str
    summary: str


# Each key is the model's name in a spec, and its package here.
REGISTRY = {
    "analog": Entry("AnalogForecast", "Forecast counts from their past and from like climates"),
    "poisson_var": Entry("PoissonVAR", "Forecast counts with a Poisson vector autoregression"),
    "grouped": Entry("Grouped", "Fit a regression for each animal, site or study, and pool them"),
    "cylindrical": Entry(
        "CylindricalField", "Split a map of currents, winds or waves into regimes"
    ),
    "abundance": Entry("Abundance", "Map and total a population from counts in some cells"),
    "clusters": Entry(
        "Clusters", "Find areas of high or low disease risk, in space or in time too"
    ),
    "harvest": Entry("Harvest", "Estimate a hunted population's age structure from its harvest"),
    "changepoint": Entry(
        "ChangePoint", "Find when a monitored area changed against a control area"
    ),
    "calibration": Entry("Calibration", "Correct a weather or dispersion model by stations"),
    "modes": Entry("Modes", "Find a climate field's leading patterns, and what drives each"),
    "colocation": Entry(
        "Colocation", "Compare satellite with ground profiles, by smoothing length"
    ),
}


@with_stack_room
def model_class(name: object) -> type[Model]:
    """Import the model that a spec calls `name`."""
    if not isinstance(name, str) or name not in REGISTRY:
        raise InputError(f"there is no model '{name}'. {suggest(name, REGISTRY)}")
    return getattr(import_module(f"envbayes.models.{name}"), REGISTRY[name].class_name)
