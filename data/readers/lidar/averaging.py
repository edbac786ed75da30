"""Brings profiles to common levels and averages them along a track, with their uncertainties."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from envbayes.data.space.neighbours import EARTH_RADIUS, as_points

SEGMENT = 5.0  # km of track in one of CALIOP's profiles
ROUNDING = 1e-9


def weighted(weights: np.ndarray, value: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
    """(3, row, column): the mean of the valid values under each row of weights; its uncertainty,
    for independent errors; and the valid values' weight."""
    valid = ~np.isnan(value)
    total = weights @ valid
    with np.errstate(invalid="ignore"):
        mean = weights @ np.where(valid, value, 0) / total
        spread = np.sqrt(weights**2 @ np.where(valid, np.nan_to_num(uncertainty), 0) ** 2) / total
    spread[weights @ (valid & np.isnan(uncertainty)) > 0] = np.nan
    return np.array([mean, spread, total])


def ground_on(levels: np.ndarray, profile: xr.Dataset) -> np.ndarray:
    """(2, level): a value and its uncertainty. Between coarser levels, both are interpolated."""
    altitude, value, uncertainty, resolution = (
        profile[name].to_numpy() for name in ("altitude", "value", "uncertainty", "resolution")
    )
    inside = _bins(levels, altitude)
    mean, spread, count = weighted(inside, value[:, None], uncertainty[:, None])[..., 0]
    # Levels that lie closer than the lidar resolves share their errors.
    blur = weighted(inside, resolution[:, None], resolution[:, None])[0, :, 0]
    independent = np.fmax(np.fmin(count, (levels[1] - levels[0]) / blur), 1)
    spread *= np.sqrt(count / independent)
    between = ~inside.any(axis=1)
    for found, given in ((mean, value), (spread, uncertainty)):
        found[between] = np.interp(levels[between], altitude, given, np.nan, np.nan)
    return np.array([mean, spread])


def satellite_on(
    levels: np.ndarray, track: xr.Dataset, centre: int, lengths: Sequence[float], min_valid: float
) -> np.ndarray:
    """(2, length, level), about the profile numbered `centre`.

    A length that the track does not hold in full is missing, since it would be a shorter one.
    """
    inside = _bins(levels, track["altitude"].to_numpy())
    binned = weighted(inside, track["value"].to_numpy().T, track["uncertainty"].to_numpy().T)
    points = as_points(track["longitude"].to_numpy(), track["latitude"].to_numpy(), True)
    away = np.round(kilometres(points, points[centre]) / SEGMENT) * SEGMENT
    half = np.maximum(np.asarray(lengths, float), SEGMENT)[:, None] / 2
    weights = np.nan_to_num(np.minimum(away + SEGMENT / 2, half) - (away - SEGMENT / 2)).clip(0)
    mean, spread, total = weighted(weights, binned[0].T, binned[1].T)
    whole = weights.sum(axis=1, keepdims=True) >= 2 * half - ROUNDING
    return np.where(whole & (total >= 2 * half * min_valid - ROUNDING), [mean, spread], np.nan)


def kilometres(points: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Distances along the ground, between positions from `as_points`."""
    chords = np.linalg.norm(points - point, axis=-1)
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS), 1))


def _bins(levels: np.ndarray, altitude: np.ndarray) -> np.ndarray:
    """(level, altitude). Each altitude goes whole to one level, so no two levels share an error."""
    nearest = np.floor((altitude - levels[0]) / (levels[1] - levels[0]) + 0.5)
    return (nearest == np.arange(len(levels))[:, None]).astype(float)
