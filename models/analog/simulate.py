"""Simulated surveys whose counts follow a chaotic climate, with the truth behind them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from envbayes.data.time.months import month_number, month_starts
from envbayes.inference.distributions.dispersion import Dispersion
from envbayes.models.analog.published.process import draw_coefficients

SPIN_UP_YEARS = 8  # of forcing before the first survey, for the longest trajectories
LORENZ_TIME_A_MONTH = 0.02  # one loop of the attractor takes three to four years, like El Niño

EXAMPLE_SPEC = """\
# Simulated counts and sea temperatures. Copy this file and point it at your own.
model = "analog"

[data.counts]
file = "simulated_counts.csv"
site = "site"
time = "time"
count = "count"
lon = "lon"
lat = "lat"
region = "region"

[data.forcing]
file = "simulated_sst.nc"
variable = "sst"

[options]
target = 2020
survey_month = 5
lead = 12

[backtest]
targets = [2015, 2016, 2017, 2018, 2019, 2020]

[sampler]
seed = 1
"""


@dataclass(frozen=True)
class Simulation:
    """`counts` and `forcing` go to `AnalogForecast`; `truth` holds what made them."""

    counts: pd.DataFrame
    forcing: xr.DataArray
    truth: xr.Dataset


def simulate(
    *,
    n_sites: int = 200,
    n_years: int = 40,
    last_year: int = 2020,
    n_basis: int = 4,
    grid_shape: tuple[int, int] = (12, 24),
    process_variance: float = 0.5,
    overdispersion: float = 0.02,
    missing: float = 0.03,
    survey_month: int = 5,
    lead: int = 12,
    seed: int | None = None,
) -> Simulation:
    """Simulate a survey and the sea temperatures that drive it.

    The climate is the Lorenz-63 system. Its phase at each forecast's origin decides which habitats
    the animals favour, so years with like trajectories have like counts.

    Parameters
    ----------
    n_sites, n_years, last_year
        The size of the survey, and when it ends.
    n_basis
        The number of habitats.
    grid_shape
        The latitudes and longitudes of the temperature grid.
    process_variance
        The variance of a habitat's coefficient about what the climate sets.
    overdispersion
        A count of intensity x has variance x + `overdispersion` x^2.
    missing
        The share of counts that are blank.
    survey_month, lead
        The month of the survey, and how many months earlier the climate acts.
    seed
        Makes the simulation repeatable.

    Returns
    -------
    Simulation
        The counts, the forcing and the truth.
    """
    rng = np.random.default_rng(seed)
    years = np.arange(last_year - n_years + 1, last_year + 1)
    first = month_number(int(years[0]) - SPIN_UP_YEARS - lead // 12, 1)
    months = np.arange(first, month_number(last_year, 12) + 1)
    state = _lorenz(len(months), rng)

    x, y, z = state[month_number(years, survey_month) - lead - first].T
    phase = np.arctan2((x * y - 8 / 3 * z) / 8, z - 25)
    favoured = 2 * np.pi * np.arange(n_basis) / n_basis
    expected = 20 * special.softmax(1.5 * np.cos(phase[:, None] - favoured), axis=1)
    coefficients = draw_coefficients(expected, np.sqrt(process_variance), rng)

    position = rng.uniform(-1, 1, (n_sites, 2))
    centres = 0.7 * np.column_stack([np.cos(favoured + 0.8), np.sin(favoured + 0.8)])
    quality = rng.lognormal(0, 0.4, n_sites)
    basis = quality[:, None] * np.exp(-((position[:, None] - centres) ** 2).sum(axis=2) / 0.5)
    basis /= basis.mean(axis=0)
    intensity = quality[:, None] + basis @ coefficients.T
    counts = Dispersion(quadratic=overdispersion).draw(intensity, rng).astype(float)
    counts[rng.random(counts.shape) < missing] = np.nan

    truth = xr.Dataset(
        {
            "basis": (("site", "component"), basis),
            "offset": ("site", quality),
            "coefficients": (("time", "component"), coefficients),
            "intensity": (("site", "time"), intensity),
            "process_variance": process_variance,
            "overdispersion": overdispersion,
        },
        {
            "site": [f"S{n + 1:03d}" for n in range(n_sites)],
            "time": years,
            "lon": ("site", np.round(-105 + 9 * position[:, 0], 3)),
            "region": ("site", np.where(position[:, 0] < 0, "west", "east")),
            "lat": ("site", np.round(48.5 + 5 * position[:, 1], 3)),
        },
    )
    table = truth.intensity.copy(data=counts).to_dataframe("count").reset_index()
    return Simulation(table, _sea_temperature(state, months, grid_shape, rng), truth)


def write_example(folder: Path) -> Path:
    """Write the data of `envbayes demo` into a folder, and return the path of their spec."""
    example = simulate(seed=1)
    example.counts.astype({"count": "Int64"}).to_csv(folder / "simulated_counts.csv", index=False)
    example.forcing.to_netcdf(folder / "simulated_sst.nc", engine="netcdf4")
    spec = folder / "spec.toml"
    spec.write_text(EXAMPLE_SPEC, encoding="utf-8")
    return spec


def _lorenz(n_months: int, rng: np.random.Generator) -> np.ndarray:
    """The Lorenz-63 state (month, 3), by Euler steps."""
    x, y, z = (float(value) for value in rng.normal((1, 1, 25)))
    steps, path = 20, []
    dt = LORENZ_TIME_A_MONTH / steps
    for _ in range(n_months + 1000):  # the first thousand reach the attractor
        for _ in range(steps):
            x, y, z = (
                x + dt * 10 * (y - x),
                y + dt * (x * (28 - z) - y),
                z + dt * (x * y - 8 / 3 * z),
            )
        path.append((x, y, z))
    return np.array(path[-n_months:])


def _sea_temperature(
    state: np.ndarray, months: np.ndarray, shape: tuple[int, int], rng: np.random.Generator
) -> xr.DataArray:
    """Three patterns that carry the state, with seasons, noise and a corner of land."""
    lat = np.linspace(-30, 30, shape[0])
    lon = np.linspace(130, 280, shape[1])
    north, east = np.meshgrid(lat / 30, (lon - 205) / 75, indexing="ij")
    patterns = np.array([np.exp(-4 * north**2), np.sin(np.pi * east), np.sin(np.pi * north)])
    seasons = np.cos(2 * np.pi * (months % 12 - 7) / 12)[:, None, None] * 3 * north
    anomalies = np.tensordot((state - (0, 0, 24)) / 10, patterns, axes=1)
    values = 28 - 7 * north**2 + seasons + anomalies + rng.normal(0, 0.3, anomalies.shape)
    values[:, north + east > 1.5] = np.nan
    return xr.DataArray(
        values.astype(np.float32),
        {"time": month_starts(months), "lat": lat, "lon": lon},
        name="sst",
        attrs={"long_name": "Simulated sea surface temperature", "units": "degC"},
    )
