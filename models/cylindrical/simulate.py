"""Simulated maps, with the truth behind them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, Problems
from envbayes.data.space.neighbours import Neighbours
from envbayes.inference.core.priors import parse_priors
from envbayes.inference.potts.distribution import random_field
from envbayes.models.cylindrical.data.density import draw_vectors
from envbayes.models.cylindrical.graph.priors import check_priors
from envbayes.models.cylindrical.options import (
    CLASS_PARAMETERS,
    PARAMETERS,
    SPATIAL,
    CylindricalOptions,
    DirectionFamily,
    SpeedFamily,
)

SPACING = 2.0  # km
EXAMPLE_SPEC = """\
# Simulated currents on a 2 km grid. Copy this file and point it at your own.
model = "cylindrical"

[data.vectors]
file = "simulated_currents.csv"
x = "x"
y = "y"
u = "u"
v = "v"
units = "m/s"

[options]
n_classes = [2, 3, 4]
neighbour_distance = 3

[sampler]
seed = 1
"""


@dataclass(frozen=True)
class Simulation:
    """A simulated map.

    Attributes
    ----------
    vectors
        A row for each site, with `x`, `y`, `u` and `v`, as `CylindricalField` takes it.
    truth
        The parameters that made it, and each site's class from 1, as `labels`.
    """

    vectors: pd.DataFrame
    truth: xr.Dataset


def simulate(
    *,
    grid_shape: tuple[int, int] = (11, 27),
    location: Sequence[float] = (2.586, 2.655),
    concentration: Sequence[float] = (0.399, 0.895),
    shape: Sequence[float] = (2.015, 4.075),
    scale: Sequence[float] = (0.228, 0.581),
    dependence: Sequence[float] = (-0.042, -0.077),
    spatial_dependence: float = 0.401,
    direction_family: DirectionFamily = "wrapped_cauchy",
    speed_family: SpeedFamily = "weibull",
    seed: int | None = None,
) -> Simulation:
    """Simulate currents on a 2 km grid, where a cell has eight neighbours.

    The defaults are the 297 sites and the estimates of Lagona (2018), Table 1.

    Parameters
    ----------
    grid_shape
        The numbers of rows and columns.
    location, concentration
        Each class's commonest direction in radians, and how closely its directions keep to that.
    shape, scale
        Those of each class's speeds.
    dependence
        How each class's speeds and directions are bound together, between -1 and 1.
    spatial_dependence
        How much each neighbour in a class adds to its log odds. The default is about critical, so
        on a much larger grid lower it, or one class takes nearly every site.
    direction_family
        "wrapped_cauchy" or "von_mises".
    speed_family
        "weibull" or "gamma".
    seed
        Makes the map repeatable.

    Returns
    -------
    Simulation
        The vectors, and the truth behind them.

    Raises
    ------
    InputError
        If the classes' parameters differ in length, or one is outside its range.

    Examples
    --------
    >>> simulation = simulate(seed=1)
    >>> fit = eb.CylindricalField(simulation.vectors, neighbour_distance=3).fit(seed=1)
    """
    families = {"direction_family": direction_family, "speed_family": speed_family}
    options = CylindricalOptions.parse(families, "simulate")
    by_class = (location, concentration, shape, scale, dependence)
    if len({len(values) for values in by_class}) > 1:
        raise InputError(f"{', '.join(CLASS_PARAMETERS)} need a value for each class.")
    classes = np.array(by_class, float)
    problems = Problems()
    for column in classes.T:
        with problems.gather():
            values = dict(zip(CLASS_PARAMETERS, column, strict=True)) | {
                SPATIAL: spatial_dependence
            }
            check_priors(parse_priors(values, PARAMETERS), options)
    problems.raise_any()

    rng = np.random.default_rng(seed)
    graph = Neighbours.lattice(*grid_shape, diagonal=True)
    labels = random_field(graph.pairs, graph.n_sites, len(location), spatial_dependence, rng)
    direction, speed = draw_vectors(options.families, *classes[:, labels], rng=rng).T
    y, x = SPACING * np.array(np.divmod(np.arange(graph.n_sites), grid_shape[1]))
    vectors = {"x": x, "y": y, "u": speed * np.sin(direction), "v": speed * np.cos(direction)}
    truth = xr.Dataset(
        {name: ("class", values) for name, values in zip(CLASS_PARAMETERS, classes, strict=True)}
        | {SPATIAL: spatial_dependence, "labels": ("site", labels + 1)},
        {"class": np.arange(1, len(location) + 1)},
    )
    return Simulation(pd.DataFrame(vectors), truth)


def write_example(folder: Path) -> Path:
    """Write the demo's map and spec into a folder, and return the spec's path."""
    table = simulate(
        grid_shape=(20, 28),
        location=(5.2, 0.9, 3.6),
        concentration=(0.55, 0.75, 0.88),
        shape=(2.0, 3.0, 4.5),
        scale=(0.16, 0.3, 0.52),
        dependence=(0.0, 0.3, -0.2),
        spatial_dependence=0.48,
        seed=13,  # a field in which no class is rare
    ).vectors
    table.round(4).to_csv(folder / "simulated_currents.csv", index=False)
    (folder / "spec.toml").write_text(EXAMPLE_SPEC, encoding="utf-8")
    return folder / "spec.toml"
