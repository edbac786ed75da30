"""Simulated daily networks that break the model's assumptions, one at a time."""

import numpy as np
import pandas as pd
from scipy import signal
from scipy.spatial.distance import cdist

SLOPE, EFFECT = 0.8, -0.5  # of the model output `cmaq`, and of the covariate `wind`
N_STATIONS, N_PLACES = 25, 40


def network(kind="plain", seed=0, n_days=90):
    """The stations' rows, and those of places that have no station, with their true values."""
    rng = np.random.default_rng(seed)
    n_days = 10 if kind == "short record" else n_days
    xy = rng.uniform(0, 100, (N_STATIONS + N_PLACES, 2))
    if kind == "clustered stations":
        xy[:20] = np.repeat(xy[:2], 10, axis=0) + rng.normal(0, 2, (20, 2))
    distances, shape = cdist(xy, xy), (n_days, len(xy))

    def fields(range_, decay=0.0):
        """(day, place), with unit variance, and a correlation of `decay` from day to day."""
        noise = rng.normal(size=(200 + n_days, len(xy)))
        noise = noise @ np.linalg.cholesky(np.exp(-distances / range_)).T
        return signal.lfilter([np.sqrt(1 - decay**2)], [1, -decay], noise, axis=0)[200:]

    output = 30 + 3 * fields(300, 0.5) + 2 * fields(40, 0.3)
    wind = 2 * fields(60, 0.5)
    decays = {
        "persistent residuals": (0.85, 0.85),
        "persistent weather, white noise": (0.9, 0),
        "drifting stations": (0.2, 0.98),
    }
    regional, local = decays.get(kind, (0.3, 0.3))
    residual = 2 * fields(40, regional) + fields(1e-6, local)
    if kind == "heavy tails":
        residual += rng.standard_t(2.5, shape)
    if kind == "rough east":
        residual += 5 * fields(5) * (xy[:, 0] > 60)
    if kind == "variance grows with the level":
        residual *= np.exp((output - 30) / 7)
    value = 10 + SLOPE * output + EFFECT * wind + fields(30)[0] + residual
    if kind == "a front":
        value += 8 * (xy[:, 0] > 50)

    if kind == "useless output":
        output = 30 + 3 * fields(300, 0.5) + 2 * fields(40, 0.3)
    if kind == "mistimed output":
        output = np.roll(output, 1, axis=0)
    if kind == "biased station":
        value[:, 0] += 15
    if kind == "slightly biased station":
        value[:, 0] += 4
    if kind == "station in other units":
        value[n_days // 2 :, 0] *= 2
    if kind == "stuck station":
        value[n_days // 3 :, 0] = value[n_days // 3, 0]
    stations = value[:, :N_STATIONS]
    if kind == "spikes":
        stations += 40 * (rng.random(stations.shape) < 0.005)
    if kind == "long gaps":
        starts = rng.integers(n_days, size=N_STATIONS)
        stations[(np.arange(n_days)[:, None] - starts) % n_days < 0.6 * n_days] = np.nan
        stations[rng.random(n_days) < 0.2] = np.nan

    index = pd.MultiIndex.from_product(
        [pd.date_range("2021-01-01", periods=n_days), range(len(xy))], names=["time", "site"]
    )
    columns = {"value": value, "cmaq": output, "wind": wind, "x": xy[:, 0], "y": xy[:, 1]}
    columns = {name: np.broadcast_to(column, shape).ravel() for name, column in columns.items()}
    rows = pd.DataFrame(columns, index).reset_index()
    is_station = rows.site < N_STATIONS
    rows["site"] = rows.site.map("S{:02d}".format)
    return rows[is_station], rows[~is_station]
