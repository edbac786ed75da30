"""A simulated field with planted patterns, drivers and a trend."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.models.modes.prediction.residuals import simulated

CENTRES = ((0.25, 0.25), (0.75, 0.35), (0.45, 0.8))
SIZES = (30, 22, 16)
EFFECTS = ((0.7, 0, 0), (0, -0.6, 0), (0, 0, 0.6))
EXAMPLE_SPEC = """\
# Simulated rain and indices, which run a year further. Point a copy at your own files.
model = "modes"

[data.field]
file = "simulated_rain.nc"

[data.indices]
file = "simulated_indices.csv"

[options]
seasons = { wet = "Nov-Mar", dry = "Jun-Aug" }

[sampler]
seed = 1
"""


@dataclass(frozen=True)
class Simulation:
    """`truth` has each mode's `pattern` and `series`, and each term's `effect` on the grid."""

    field: xr.DataArray
    indices: pd.DataFrame
    truth: xr.Dataset


def simulate(
    *,
    n_years: int = 30,
    shape: tuple[int, int] = (18, 24),
    effects: Any = EFFECTS,
    ar: float = 0.5,
    ma: float = 0.2,
    noise_sd: float = 12.0,
    seed: int | None = None,
) -> Simulation:
    """Monthly rain with a yearly cycle, three regional modes, and noise in each cell.

    `effects` is (mode, term), for the indices `pacific` and `atlantic` and a trend for each decade.
    The indices and the true series run a year past the field.
    """
    rng, n = np.random.default_rng(seed), 12 * n_years
    times = pd.date_range("1990-01-01", periods=n + 12, freq="MS", name="time")
    slow = [
        simulated(np.array([keep]), 1, n + 12, rng) * np.sqrt(1 - keep**2) for keep in (0.9, 0.7)
    ]
    drivers = np.column_stack([*slow, (np.arange(n + 12) - (n - 1) / 2) / 120])
    weights = np.broadcast_to(np.asarray(effects, float), (3, 3))
    errors = [0.6 * simulated(np.array([ar, ma]), 1, n + 12, rng) for _ in CENTRES]
    series = weights @ drivers.T + errors

    rows, columns = np.meshgrid(*(np.linspace(0, 1, side) for side in shape), indexing="ij")
    bumps = [np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 0.05) for x, y in CENTRES]
    patterns = np.array(bumps) * np.array(SIZES)[:, None, None]
    cycle = 150 + 60 * np.cos(np.pi * np.arange(n) / 6)[:, None, None] * (1 - rows / 2)
    values = (
        cycle + np.tensordot(series[:, :n].T, patterns, 1) + rng.normal(0, noise_sd, cycle.shape)
    )

    axes = {"lat": -20.0 + np.arange(shape[0]), "lon": 20.0 + np.arange(shape[1])}
    field = xr.DataArray(
        values, {"time": times[:n], **axes}, name="rain", attrs={"units": "mm/month"}
    )
    truth = {
        "pattern": (("mode", *axes), patterns),
        "series": (("mode", "time"), series),
        "effect": (("term", *axes), np.tensordot(weights.T, patterns, 1)),
    }
    coords = {"mode": [1, 2, 3], "time": times, "term": ["pacific", "atlantic", "trend"], **axes}
    indices = pd.DataFrame(drivers[:, :2], times, ["pacific", "atlantic"])
    return Simulation(field, indices, xr.Dataset(truth, coords))


def write_example(folder: Path) -> Path:
    run = simulate(seed=1)
    run.field.astype("float32").to_netcdf(folder / "simulated_rain.nc")
    run.indices.round(3).to_csv(folder / "simulated_indices.csv")
    (folder / "spec.toml").write_text(EXAMPLE_SPEC, encoding="utf-8")
    return folder / "spec.toml"
