"""A simulated field with planted patterns, drivers and a trend."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from envbayes.models.modes.data.terms import MONTHS_PER_DECADE
from envbayes.models.modes.graph.arma import draw_errors

CENTRES = ((0.25, 0.25), (0.75, 0.35), (0.45, 0.8))  # of the patterns, in the unit square
PEAKS = (30, 22, 16)  # of the patterns, in mm a month
EFFECTS = ((0.7, 0, 0), (0, -0.6, 0), (0, 0, 0.6))
INDEX_AUTOCORRELATIONS = {"pacific": 0.9, "atlantic": 0.7}
SHOCK_SD = 0.6  # of the modes' errors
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
    """Simulated inputs, and the truth behind them.

    Attributes
    ----------
    field
        The rain, (time, lat, lon).
    indices
        The two climate indices, by date.
    truth
        Each mode's `pattern` and `series`, and each term's `effect` on the grid.
    """

    field: xr.DataArray
    indices: pd.DataFrame
    truth: xr.Dataset


def simulate(
    *,
    n_years: int = 30,
    shape: tuple[int, int] = (18, 24),
    effects: ArrayLike = EFFECTS,
    ar: float = 0.5,
    ma: float = 0.2,
    noise_sd: float = 12.0,
    seed: int | None = None,
) -> Simulation:
    """Simulate monthly rain with a yearly cycle, three regional modes, and noise in each cell.

    Parameters
    ----------
    n_years
        The length of the field. The indices and the true series run a year further.
    shape
        The numbers of latitudes and longitudes.
    effects
        (mode, term) or what broadcasts to it: the coefficients of the indices `pacific` and
        `atlantic`, and the trend in a decade.
    ar, ma
        The coefficients of the modes' ARMA(1, 1) errors.
    noise_sd
        The sd of each cell's independent noise, in mm a month.
    seed
        Makes it repeatable.

    Returns
    -------
    Simulation
        The `field` and `indices` to fit, and the `truth`.

    Examples
    --------
    >>> run = simulate(seed=1)
    >>> eb.Modes(run.field, run.indices).fit(seed=1)
    """
    rng = np.random.default_rng(seed)
    n_months = 12 * n_years
    times = pd.date_range("1990-01-01", periods=n_months + 12, freq="MS", name="time")
    indices = {
        name: draw_errors(np.array([rho]), 1, len(times), rng) * np.sqrt(1 - rho**2)
        for name, rho in INDEX_AUTOCORRELATIONS.items()
    }
    decades = (np.arange(len(times)) - (n_months - 1) / 2) / MONTHS_PER_DECADE
    design = np.column_stack([*indices.values(), decades])
    coefficients = np.broadcast_to(np.asarray(effects, float), (3, 3))
    errors = [SHOCK_SD * draw_errors(np.array([ar, ma]), 1, len(times), rng) for _ in CENTRES]
    series = coefficients @ design.T + errors

    rows, columns = np.meshgrid(*(np.linspace(0, 1, side) for side in shape), indexing="ij")
    bumps = [np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 0.05) for x, y in CENTRES]
    patterns = np.array(bumps) * np.array(PEAKS)[:, None, None]
    cycle = 150 + 60 * np.cos(np.pi * np.arange(n_months) / 6)[:, None, None] * (1 - rows / 2)
    signal = np.tensordot(series[:, :n_months].T, patterns, 1)
    values = cycle + signal + rng.normal(0, noise_sd, cycle.shape)

    axes = {"lat": -20.0 + np.arange(shape[0]), "lon": 20.0 + np.arange(shape[1])}
    field = xr.DataArray(
        values, {"time": times[:n_months], **axes}, name="rain", attrs={"units": "mm/month"}
    )
    truth = {
        "pattern": (("mode", *axes), patterns),
        "series": (("mode", "time"), series),
        "effect": (("term", *axes), np.tensordot(coefficients.T, patterns, 1)),
    }
    coords = {"mode": [1, 2, 3], "time": times, "term": [*indices, "trend"], **axes}
    return Simulation(field, pd.DataFrame(indices, times), xr.Dataset(truth, coords))


def write_example(folder: Path) -> Path:
    """Write the demo's field, indices and spec into a folder, and return the spec's path."""
    run = simulate(seed=1)
    run.field.astype("float32").to_netcdf(folder / "simulated_rain.nc")
    run.indices.round(3).to_csv(folder / "simulated_indices.csv")
    (folder / "spec.toml").write_text(EXAMPLE_SPEC, encoding="utf-8")
    return folder / "spec.toml"
