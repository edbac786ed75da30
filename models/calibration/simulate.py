"""A simulated coast: hourly wind at some stations, and a weather model's output in WRF's layout."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal
from scipy.spatial.distance import cdist

from envbayes.data.space.neighbours import as_points
from envbayes.models.calibration.graph.autoregression import Autoregression

BOX = np.array([[-71.7, -71.3], [-33.1, -32.7]])
EXAMPLE_SPEC = """\
# Simulated hourly wind, with output that runs 48 hours further. Point a copy at your own files.
model = "calibration"

[data.observations]
file = "simulated_wind.csv"
value = "wind"

[data.sites]
file = "simulated_sites.csv"

[data.grid]
file = "simulated_wrfout.nc"

[options]
transform = "sqrt"
# means = "day"  # also writes means.csv, with each day's mean and its interval

[sampler]
seed = 1
"""


@dataclass(frozen=True)
class Simulation:
    """A simulated network, with the truth behind it.

    Attributes
    ----------
    observations, sites, grid
        The data, as `Calibration` takes them. The readings are in the column `wind`.
    future
        The readings to come, over the hours by which the grid runs further.
    field
        What a station would read in every cell, by `time`, `row` and `column`.
    truth
        The output's coefficient and the residual's parameters, on the square-root scale.
    """

    observations: pd.DataFrame
    sites: pd.DataFrame
    grid: xr.Dataset
    future: pd.DataFrame
    field: xr.DataArray
    truth: dict[str, float]


def simulate(
    *,
    n_sites: int = 11,
    n_days: int = 90,
    horizon: int = 48,
    side: int = 16,
    missing: float = 0.05,
    timescale: float = 0,
    seed: int | None = None,
) -> Simulation:
    """Simulate hourly wind on a coast and a model's output, by default at the paper's size.

    The root of the wind has a sea breeze and slow weather, each with a spatial coefficient. The
    model's wind is too strong, and its errors last for some hours.

    Parameters
    ----------
    n_sites
        The number of stations, which keep to the land, in the east.
    n_days
        The length of their record.
    horizon
        The hours by which the model's output runs past it.
    side
        The number of cells along each side of the grid.
    missing
        The probability that a station fails for any block of 12 hours.
    timescale
        The days for which the residuals persist. At 0 they are new each hour.
    seed
        Makes the simulation repeatable.

    Returns
    -------
    Simulation
        The data and the truth.

    Examples
    --------
    >>> coast = simulate(n_days=21, seed=1)
    >>> eb.Calibration(coast.observations, coast.sites, grid=coast.grid, value="wind")
    """
    rng = np.random.default_rng(seed)
    n = 24 * n_days + horizon
    times = pd.date_range("2016-01-01", periods=n, freq="h", name="time")
    lon, lat = np.meshgrid(*(np.linspace(low, high, side) for low, high in BOX))
    cells = rng.choice(np.flatnonzero(lon > BOX[0].mean() - 0.08), n_sites, replace=False)
    points = as_points(lon.ravel(), lat.ravel(), True)
    distances = cdist(points, points)

    def surface(sd: float, range_: float, count: int = 1) -> np.ndarray:
        """(count, cell): Gaussian fields with an exponential covariance."""
        cholesky = np.linalg.cholesky(np.exp(-distances / range_))
        return sd * rng.normal(size=(count, side**2)) @ cholesky.T

    def slow(noise: np.ndarray, hours: float) -> np.ndarray:
        """Noise smoothed over time by an AR(2) filter, with a standard deviation of 1."""
        decay = np.exp(-1 / hours)
        series = signal.lfilter([1], [1, -2 * decay, decay**2], noise, axis=0)
        return series / series.std()

    truth = {
        "output_coefficient": 0.3,
        "residual_range": 15,
        "residual_sill": 0.03,
        "residual_nugget": 0.02,
    }
    breeze = np.cos(2 * np.pi * (times.hour.to_numpy() - 15) / 24)[:, None]
    weather = slow(rng.normal(size=(n, 1)), 14)
    output = (1.75 + 0.2 * breeze + 0.1 * weather + 0.25 * slow(surface(1, 40, n), 3)).clip(min=0.1)
    root = truth["output_coefficient"] * output + 0.85 + surface(0.12, 20)
    root += breeze * (0.25 + surface(0.07, 20)) + weather * (0.15 + surface(0.04, 20))
    residual = surface(np.sqrt(truth["residual_sill"]), truth["residual_range"], n)
    noise = rng.normal(0, np.sqrt(truth["residual_nugget"]), root.shape)
    if timescale:
        process = Autoregression(np.arange(n) / 24, timescale)
        residual, noise = process.colour(residual), process.colour(noise)
    wind = (root + residual + noise).clip(min=0) ** 2

    ids = pd.Index([f"W{number:02d}" for number in range(1, n_sites + 1)], name="site")
    rows = pd.DataFrame(wind[:, cells], times, ids).stack().rename("wind").reset_index()
    past = rows.time <= times[-1 - horizon]
    # Stations fail for hours at a time.
    failed = (rng.random((-(-n // 12), n_sites)) < missing).repeat(12, axis=0)[:n].ravel()
    sites = pd.DataFrame({"lon": lon.ravel()[cells], "lat": lat.ravel()[cells]}, ids).reset_index()

    dims = ("Time", "south_north", "west_east")
    shape = (n, side, side)
    angle = rng.uniform(0, 2 * np.pi, (n, 1, 1))
    speed = (output**2).reshape(shape)
    fields = {"U10": speed * np.sin(angle), "V10": speed * np.cos(angle)}
    grid = xr.Dataset(
        {name: (dims, values.astype("f4"), {"units": "m s-1"}) for name, values in fields.items()}
    )
    for name, values in (("XLONG", lon), ("XLAT", lat)):
        grid[name] = dims, np.broadcast_to(values.astype("f4"), shape)
    grid["Times"] = "Time", times.strftime("%Y-%m-%d_%H:%M:%S").to_numpy("S19")
    field = xr.DataArray(wind.reshape(shape), {"time": times}, ("time", "row", "column"))
    return Simulation(rows[past & ~failed], sites, grid, rows[~past], field, truth)


def write_example(folder: Path) -> Path:
    """Write the data and spec of `envbayes demo`, and return the spec's path."""
    run = simulate(n_days=30, timescale=0.1, seed=1)
    run.observations.round({"wind": 2}).to_csv(folder / "simulated_wind.csv", index=False)
    run.sites.round(4).to_csv(folder / "simulated_sites.csv", index=False)
    run.grid.to_netcdf(folder / "simulated_wrfout.nc")
    (folder / "spec.toml").write_text(EXAMPLE_SPEC, encoding="utf-8")
    return folder / "spec.toml"
