"""Simulated groups, with the truth behind them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError
from envbayes.inference.distributions.families import get_family
from envbayes.models.grouped.data.layout import Layout, has_dispersion
from envbayes.models.grouped.data.observations import takes_role
from envbayes.models.grouped.options import FamilyName, GroupedOptions

EXAMPLE_SPEC = """\
# Simulated counts at 24 sites. Copy this file and point it at your own.
model = "grouped"

[data.observations]
file = "simulated_counts.csv"
group = "site"
response = "count"
exposure = "hours"

[options]
family = "poisson"
formula = "temperature"

[sampler]
seed = 1
"""


@dataclass(frozen=True)
class Simulation:
    """Simulated data, with the truth behind them.

    Attributes
    ----------
    observations
        A table for `Grouped`.
    truth
        The `population_mean`, `population_sd`, `pooled` and any `dispersion` that made it.
    """

    observations: pd.DataFrame
    truth: xr.Dataset


def simulate(
    *,
    family: FamilyName = "poisson",
    n_groups: int = 24,
    n_observations: int | tuple[int, int] = (1, 60),
    population_mean: Sequence[float] = (1.0, 0.4),
    population_sd: Sequence[float] = (0.6, 0.25),
    dispersion: float = 0.5,
    seed: int | None = None,
) -> Simulation:
    """Simulate an intercept and slopes for each group, on standard normal covariates x1, x2, ...

    Parameters
    ----------
    family
        The response's family. Counts come with a column `exposure`, and binomial responses with
        `trials`.
    n_groups
        The number of groups.
    n_observations
        Each group's number of rows, or a range that the groups span on the log scale.
    population_mean, population_sd
        The mean and sd over groups of the intercept, and then of each slope.
    dispersion
        Every group's dispersion, if the family has one.
    seed
        Makes the simulation repeatable.

    Returns
    -------
    Simulation
        The table and the truth.

    Examples
    --------
    >>> table = simulate(n_groups=10, seed=1).observations
    >>> eb.Grouped(table, family="poisson", formula="x1", exposure="exposure")
    """
    GroupedOptions.parse({"family": family}, "simulate")
    if len(population_mean) != len(population_sd):
        raise InputError("population_mean and population_sd need a value for each term.")
    rng = np.random.default_rng(seed)
    min_size, max_size = np.broadcast_to(n_observations, 2)
    sizes = np.geomspace(min_size, max_size, n_groups).round().astype(int)
    group_index = np.repeat(np.arange(n_groups), sizes)
    terms = ("Intercept", *(f"x{k}" for k in range(1, len(population_mean))))
    names = np.array([f"G{n + 1:0{len(str(n_groups))}d}" for n in range(n_groups)])
    pooled = rng.normal(population_mean, population_sd, (n_groups, len(terms)))
    covariates = rng.standard_normal((len(group_index), len(terms) - 1))
    table = pd.DataFrame(covariates, columns=terms[1:])
    table.insert(0, "group", names[group_index])
    predictor = pooled[group_index, 0] + (covariates * pooled[group_index, 1:]).sum(axis=1)
    distribution = get_family(family)
    trials = rng.integers(5, 30, len(group_index))
    if takes_role(distribution, "trials"):
        table["trials"] = trials
    if takes_role(distribution, "exposure"):
        table["exposure"] = rng.integers(2, 9, len(group_index)) / 4
        predictor += np.log(table.exposure.to_numpy())
    layout = Layout(family, terms, terms, has_dispersion(distribution))
    params = layout.params(np.array(dispersion), trials)
    table["response"] = distribution.draw(predictor, params, rng)
    truth = xr.Dataset(
        {
            "population_mean": ("term", list(population_mean)),
            "population_sd": ("term", list(population_sd)),
            "pooled": (("group", "term"), pooled),
        },
        {"group": names, "term": list(terms)},
    )
    if layout.dispersed:
        truth["dispersion"] = dispersion
    return Simulation(table, truth)


def write_example(folder: Path) -> Path:
    """Write the data and spec of `envbayes demo grouped`, and return the spec's path."""
    names = {"group": "site", "x1": "temperature", "exposure": "hours", "response": "count"}
    table = simulate(seed=1).observations.rename(columns=names)
    table.round(3).to_csv(folder / "simulated_counts.csv", index=False)
    (folder / "spec.toml").write_text(EXAMPLE_SPEC, encoding="utf-8")
    return folder / "spec.toml"
