"""Simulated fields that do what real ones do, and that the model does not assume."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

SHAPE = (10, 12)
BRIEF = {"chains": 1, "cores": 1, "tune": 150, "draws": 300, "progressbar": False}


def bump(x, y, shape=SHAPE):
    rows, columns = np.meshgrid(*(np.linspace(0, 1, side) for side in shape), indexing="ij")
    return np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 0.06)


def red(rng, rho, *shape):
    """AR(1) noise along the first axis, with an sd of one."""
    shocks = rng.normal(size=shape)
    shocks[1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks, axis=0)


def slow_and_fast(rng, *shape):
    """White noise, with a quarter of the variance in swings that last for years."""
    return 0.85 * rng.normal(size=shape) + 0.5 * red(rng, 0.95, *shape)


def planted(kind, seed):
    """A field, its indices, and the map of the effect of `driver`. Nothing else has an effect."""
    rng = np.random.default_rng([seed, *kind.encode()])
    n = 48 if kind == "four years" else 240
    month = np.arange(n)[:, None, None]
    driver, other = red(rng, 0.9, n), red(rng, 0.7, n)
    if kind == "collinear indices":
        other = 0.97 * driver + 0.24 * other
    if kind == "wandering index":
        other = rng.normal(size=n).cumsum() / 6

    patterns = np.array([3 * bump(0.25, 0.25), 2 * bump(0.75, 0.7)])
    if kind == "equal modes":
        patterns[1] = 3 * bump(0.75, 0.75)
    series = red(rng, 0.5, n, 2)
    noise = np.tensordot(series, patterns, 1) + rng.normal(size=(n, *SHAPE))
    effect = 0.6 * patterns[0]
    if kind == "red noise":
        noise, effect = red(rng, 0.9, n, *SHAPE), effect / 6
    if kind == "travelling wave":
        phase = rng.normal(0.3, 0.25, month.shape).cumsum(axis=0)
        noise += 1.5 * np.sin(np.linspace(0, 2 * np.pi, SHAPE[1]) - phase)
    if kind == "outside the modes":
        effect = 0.25 * bump(0.2, 0.85)
    values = noise + driver[:, None, None] * effect

    if kind == "skewed rain":  # lognormal, and ten times as heavy in the wettest month
        season = np.exp(1.15 * np.cos(np.pi * month / 6))
        weather = np.exp(0.25 * noise - 0.25**2 * ((patterns**2).sum(axis=0) + 1) / 2)
        values = season / season.mean() * weather * (6 + driver[:, None, None] * effect).clip(0)
    if kind == "step":
        values += month >= rng.integers(50, 190)
    if kind == "wrong month":
        values[rng.integers(n)] += 30
    if kind == "scattered gaps":
        values[rng.random(values.shape) < 0.2] = np.nan
    if kind == "late region":
        values[: n // 4, :6, :6] = np.nan

    times = pd.date_range("1990-01", periods=n, freq="MS")
    axes = {"lat": np.arange(SHAPE[0]) - 5.0, "lon": np.arange(SHAPE[1]) + 20.0}
    indices = pd.DataFrame({"driver": driver, "other": other}, times)
    return xr.DataArray(values, {"time": times, **axes}), indices, effect


def size(found, effect):
    """A map's regression on the true one, which is 1 if it has the right sign and size."""
    return np.nansum(found * effect) / np.sum(effect**2, where=np.isfinite(found))
