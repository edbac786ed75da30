"""Surveys simulated from the vector autoregression, with the truth behind them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

EXAMPLE_SPEC = """\
# Simulated counts. Copy this file and point it at your own.
model = "poisson_var"

[data.counts]
file = "simulated_counts.csv"
site = "site"
time = "time"
count = "count"
lon = "lon"
lat = "lat"

[data.covariates]
file = "simulated_sites.csv"
site = "site"
columns = ["wetland"]

[options]
target = 2020

[sampler]
seed = 1
"""


@dataclass(frozen=True)
class Simulation:
    """`counts` and `covariates` go to `PoissonVAR`; `truth` holds what made them."""

    counts: pd.DataFrame
    covariates: pd.DataFrame
    truth: xr.Dataset


def simulate(
    *,
    n_sites: int = 80,
    n_years: int = 30,
    last_year: int = 2020,
    persistence: float = 0.8,
    innovation_sd: float = 0.2,
    noise_sd: float = 0.3,
    site_sd: float = 0.5,
    effect: float = 0.4,
    missing: float = 0.03,
    seed: int | None = None,
) -> Simulation:
    """Simulate a survey with three patterns: a constant, and gradients to the east and north.

    The two gradients feed each other, so that the crowded side slowly circles the region.

    Parameters
    ----------
    n_sites, n_years, last_year
        The size of the survey, and when it ends.
    persistence
        The modulus of every eigenvalue of the transition matrix.
    innovation_sd, noise_sd, site_sd
        On the log scale, the sd of a pattern's innovation, of a count's intensity about the
        patterns, and of the sites' means.
    effect
        What one sd of the covariate `wetland` adds to a site's log mean.
    missing
        The share of counts that are blank.
    seed
        Makes the simulation repeatable.

    Returns
    -------
    Simulation
        The counts, the covariates and the truth.
    """
    rng = np.random.default_rng(seed)
    position = rng.uniform(-1, 1, (n_sites, 2))
    wetland = rng.standard_normal(n_sites)
    basis = np.column_stack([np.ones(n_sites), np.sqrt(3) * position])
    cos, sin = np.cos(0.4), np.sin(0.4)
    transition = persistence * np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
    path = rng.normal(0, innovation_sd, (n_years + 50, 3))  # the first fifty forget the start
    for t in range(1, len(path)):
        path[t] += transition @ path[t - 1]
    site_mean = rng.normal(2.5 + effect * wetland, site_sd)
    intensity = rng.lognormal(site_mean[:, None] + basis @ path[-n_years:].T, noise_sd)
    counts = np.where(rng.random(intensity.shape) < missing, np.nan, rng.poisson(intensity))

    truth = xr.Dataset(
        {
            "basis": (("site", "component"), basis),
            "site_mean": ("site", site_mean),
            "transition": (("component", "source"), transition),
            "coefficients": (("time", "component"), path[-n_years:]),
            "intensity": (("site", "time"), intensity),
            "innovation_sd": innovation_sd,
            "noise_sd": noise_sd,
            "site_sd": site_sd,
            "effect": effect,
        },
        {
            "site": [f"S{n + 1:03d}" for n in range(n_sites)],
            "time": np.arange(last_year - n_years, last_year) + 1,
            "lon": ("site", np.round(20 + 6 * position[:, 0], 3)),
            "lat": ("site", np.round(53 + 3 * position[:, 1], 3)),
        },
    )
    table = truth.intensity.copy(data=counts).to_dataframe("count").reset_index()
    return Simulation(table, pd.DataFrame({"site": truth.site, "wetland": wetland}), truth)


def write_example(folder: Path) -> Path:
    """Write the data of `envbayes demo` into a folder, and return the path of their spec."""
    example = simulate(seed=1)
    example.counts.astype({"count": "Int64"}).to_csv(folder / "simulated_counts.csv", index=False)
    example.covariates.round(3).to_csv(folder / "simulated_sites.csv", index=False)
    (folder / "spec.toml").write_text(EXAMPLE_SPEC, encoding="utf-8")
    return folder / "spec.toml"
