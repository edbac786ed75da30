"""Simulated networks, and shifts added to real ones in the manner of Sun and Wu (2018)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from envbayes.data.tables.transforms import BACK, FORWARD, Transform
from envbayes.models.changepoint.data.weights import spatial_weights
from envbayes.models.changepoint.options.settings import ChangePointOptions

EXAMPLE_SPEC = """\
# A simulated network, whose east fell by a fifth in June 2005. Point a copy at your own files.
model = "changepoint"

[data.observations]
file = "simulated_readings.csv"
time = "date"

[data.stations]
file = "simulated_stations.csv"

[options]
transform = "log"
treatment = {}

[sampler]
seed = 1
"""


@dataclass(frozen=True)
class Simulation:
    """`observations` is (time, station), and `complete` is the same with no gaps or faults."""

    observations: xr.DataArray
    stations: pd.DataFrame
    treatment: list[str]
    complete: xr.DataArray
    truth: dict[str, Any]


def departures(
    errors: np.ndarray, weights: sparse.sparray, rho: float, gamma: Any, history: np.ndarray
) -> np.ndarray:
    """Spreads (day, station) errors over their neighbours and the days that follow."""
    field = np.linalg.solve(np.eye(errors.shape[1]) - rho * weights, errors.T).T.copy()
    for day, known in enumerate(history):
        for lag, coefficient in enumerate(gamma[:known], 1):
            field[day] += coefficient * field[day - lag]
    return field


def simulate(
    *,
    n_stations: int = 16,
    n_years: int = 8,
    shifts: Mapping[str, float] | None = None,
    spatial_dependence: float = 0.7,
    autoregression: Sequence[float] = (0.5,),
    noise_scale: float = 0.15,
    degrees_of_freedom: float = 5,
    drift_sd: float = 0.02,
    missing: float = 0.3,
    n_faults: int = 0,
    seed: int | None = None,
) -> Simulation:
    """Log concentrations from December 2000, in a square whose eastern stations are treated.

    Parameters
    ----------
    shifts
        What is added to the treated stations, by the date from which it holds.
    drift_sd
        How far the treated area wanders, with a correlation of 0.5 between seasons.
    missing
        The share of readings to remove. Two thirds go in one long absence of each station.
    n_faults
        Single readings that are raised by fifteen times the noise scale.
    """
    rng = np.random.default_rng(seed)
    days = pd.date_range("2000-12-01", f"{2000 + n_years}-11-30", name="time", unit="s")
    ids = pd.Index(
        [f"S{n:0{len(str(n_stations))}d}" for n in range(1, n_stations + 1)], name="station"
    )
    stations = pd.DataFrame(rng.uniform(0, 200, (n_stations, 2)).round(1), ids, ["x", "y"])
    stations["type"] = rng.permutation(np.resize(["rural", "urban"], n_stations))
    treated = (stations.x.rank(method="first") > 0.6 * n_stations).to_numpy()
    weights = spatial_weights(stations.to_xarray(), None, ChangePointOptions.model_validate({}))

    period = np.asarray(12 * (days.year - 2001) + days.month) // 3
    level = 3 + 0.25 * np.cos(np.pi * period / 2) + rng.normal(0, 0.1, 4 * n_years)[period]
    drift = rng.normal(0, drift_sd, 4 * n_years)
    for n in range(1, len(drift)):
        drift[n] = drift[n - 1] / 2 + np.sqrt(0.75) * drift[n]
    change = drift[period] + sum(size * (days >= date) for date, size in (shifts or {}).items())
    offsets = 0.3 * (stations.type == "urban").to_numpy() + rng.normal(0, 0.15, n_stations)
    errors = noise_scale * rng.standard_t(degrees_of_freedom, (len(days), n_stations))
    field = departures(errors, weights, spatial_dependence, autoregression, np.arange(len(days)))
    complete = xr.DataArray(
        field + level[:, None] + np.outer(change, treated) + offsets, [days, ids]
    )

    place = (np.linspace(0, 1, len(days))[:, None] - rng.random(n_stations)) % 1
    long = 2 * missing / 3
    seen = (place >= long) & (rng.random(place.shape) >= (missing - long) / (1 - long))
    faulty = np.zeros(seen.shape)
    faulty.flat[rng.choice(np.flatnonzero(seen), n_faults, replace=False)] = 15 * noise_scale
    truth = {
        "spatial_dependence": spatial_dependence,
        "autoregression": [*autoregression],
        "noise_scale": noise_scale,
        "degrees_of_freedom": degrees_of_freedom,
        "shifts": dict(shifts or {}),
        "faults": complete.copy(data=faulty > 0),
    }
    observations = (complete + faulty).where(seen).rename("value")
    return Simulation(observations, stations.reset_index(), [*ids[treated]], complete, truth)


def add_shift(
    readings: xr.DataArray,
    stations: Sequence[str],
    start: str,
    mean: float,
    sd: float = 0.0,
    *,
    transform: Transform = "none",
    seed: Any = None,
) -> xr.DataArray:
    """Add normal noise to some stations' transformed readings, from a date on.

    It shows what size of change your own network could detect.
    """
    where = (readings["time"] >= np.datetime64(start)) & readings["station"].isin(stations)
    noise = np.random.default_rng(seed).normal(mean, sd, readings.shape)
    return readings.where(~where, BACK[transform](FORWARD[transform](readings) + noise))


def write_example(folder: Path) -> Path:
    run = simulate(shifts={"2005-06-01": float(np.log(0.8))}, n_faults=12, seed=1)
    table = pd.DataFrame(np.exp(run.observations.to_pandas())).round(1).rename_axis("date")
    table.to_csv(folder / "simulated_readings.csv")
    run.stations.to_csv(folder / "simulated_stations.csv", index=False)
    spec = EXAMPLE_SPEC.format(str(run.treatment).replace("'", '"'))
    (folder / "spec.toml").write_text(spec, encoding="utf-8")
    return folder / "spec.toml"
