"""Simulated groups, with the truth behind them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError
from envbayes.models.grouped.data.layout import Layout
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
    """`observations` goes to `Grouped`; `truth` holds what made it."""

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

    `n_observations` is each group's, or a range that is spanned on the log scale. Counts come with
    a column `exposure`, and binomial responses with `trials`.
    """
    GroupedOptions.parse({"family": family}, "simulate")
    if len(population_mean) != len(population_sd):
        raise InputError("population_mean and population_sd need a value for each term.")
    rng = np.random.default_rng(seed)
    fewest, most = np.broadcast_to(n_observations, 2)
    sizes = np.geomspace(fewest, most, n_groups).round().astype(int)
    member = np.repeat(np.arange(n_groups), sizes)
    terms = ("Intercept", *(f"x{k}" for k in range(1, len(population_mean))))
    names = np.array([f"G{n + 1:0{len(str(n_groups))}d}" for n in range(n_groups)])
    pooled = rng.normal(population_mean, population_sd, (n_groups, len(terms)))
    covariates = rng.standard_normal((len(member), len(terms) - 1))
    table = pd.DataFrame(covariates, columns=terms[1:])
    table.insert(0, "group", names[member])
    predictor = pooled[member, 0] + (covariates * pooled[member, 1:]).sum(axis=1)
    trials = rng.integers(5, 30, len(member))
    if family == "binomial":
        table["trials"] = trials
    elif family != "normal":
        table["exposure"] = rng.integers(2, 9, len(member)) / 4
        predictor += np.log(table.exposure.to_numpy())
    layout = Layout(family, terms, terms, dispersed=family in ("normal", "negative_binomial"))
    params = layout.params(np.array(dispersion), trials)
    table["response"] = layout.distribution.draw(predictor, params, rng)
    truth = xr.Dataset(
        {
            "population_mean": ("term", list(population_mean)),
            "population_sd": ("term", list(population_sd)),
            "pooled": (("group", "term"), pooled),
        }
        | ({"dispersion": dispersion} if layout.dispersed else {}),
        {"group": names, "term": list(terms)},
    )
    return Simulation(table, truth)


def write_example(folder: Path) -> Path:
    names = {"group": "site", "x1": "temperature", "exposure": "hours", "response": "count"}
    table = simulate(seed=1).observations.rename(columns=names)
    table.round(3).to_csv(folder / "simulated_counts.csv", index=False)
    (folder / "spec.toml").write_text(EXAMPLE_SPEC, encoding="utf-8")
    return folder / "spec.toml"
