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
from envbayes.models.cylindrical.graph import priors
from envbayes.models.cylindrical.graph.distribution import NAMES, DirectionFamily, SpeedFamily, draw
from envbayes.models.cylindrical.options import PARAMETERS, SPATIAL, CylindricalOptions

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
    """`vectors` goes to `CylindricalField`; `truth` holds what made it, with classes from 1."""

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
    """Simulate x, y, u and v on a 2 km grid, where a cell has eight neighbours.

    The defaults are the 297 sites and the estimates of Lagona (2018), Table 1. That dependence is
    about critical, so on a much larger grid lower it, or one class takes nearly every site.
    """
    families = {"direction_family": direction_family, "speed_family": speed_family}
    options = CylindricalOptions.parse(families, "simulate")
    given = (location, concentration, shape, scale, dependence)
    if len({len(values) for values in given}) > 1:
        raise InputError(f"{', '.join(NAMES)} need a value for each class.")
    classes, problems = np.array(given, float), Problems()
    for one in classes.T:
        with problems.gather():
            values = dict(zip(NAMES, one, strict=True)) | {SPATIAL: spatial_dependence}
            priors.check(parse_priors(values, PARAMETERS), options)
    problems.raise_any()
    rng, graph = np.random.default_rng(seed), Neighbours.lattice(*grid_shape, diagonal=True)
    labels = random_field(graph.pairs, graph.n_sites, len(location), spatial_dependence, rng)
    direction, speed = draw(options.families, *classes[:, labels], rng=rng).T
    y, x = SPACING * np.array(np.divmod(np.arange(graph.n_sites), grid_shape[1]))
    vectors = {"x": x, "y": y, "u": speed * np.sin(direction), "v": speed * np.cos(direction)}
    truth = xr.Dataset(
        {name: ("class", values) for name, values in zip(NAMES, classes, strict=True)}
        | {SPATIAL: spatial_dependence, "labels": ("site", labels + 1)},
        {"class": np.arange(1, len(location) + 1)},
    )
    return Simulation(pd.DataFrame(vectors), truth)


def write_example(folder: Path) -> Path:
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
