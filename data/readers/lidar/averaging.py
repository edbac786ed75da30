"""Bring profiles to common levels and average them along a track, with their uncertainties."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from envbayes.data.space.neighbours import EARTH_RADIUS, as_points

SEGMENT = 5.0  # km of track in one of CALIOP's profiles
ROUNDING = 1e-9


def weighted(weights: np.ndarray, value: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
    """Average the valid values under each row of weights, for independent errors.

        mean = sum(w * value) / sum(w),  sd = sqrt(sum(w^2 * uncertainty^2)) / sum(w)

    Parameters
    ----------
    weights
        Shape (row, item).
    value, uncertainty
        Shape (item, column). A NaN value is skipped, and a NaN uncertainty makes the sd NaN.

    Returns
    -------
    numpy.ndarray
        Shape (3, row, column): the mean, its sd, and the valid values' total weight.
    """
    valid = ~np.isnan(value)
    total = weights @ valid
    with np.errstate(invalid="ignore"):
        mean = weights @ np.where(valid, value, 0) / total
        sd = np.sqrt(weights**2 @ np.where(valid, np.nan_to_num(uncertainty), 0) ** 2) / total
    sd[weights @ (valid & np.isnan(uncertainty)) > 0] = np.nan
    return np.array([mean, sd, total])


def ground_on(levels: np.ndarray, profile: xr.Dataset) -> np.ndarray:
    """Average a ground profile onto common levels.

    A level with no measurement in its bin is interpolated.

    Parameters
    ----------
    levels
        Evenly spaced altitudes, in metres.
    profile
        One time from `read_earlinet`.

    Returns
    -------
    numpy.ndarray
        Shape (2, level): the value and its uncertainty.
    """
    altitude, value, uncertainty, resolution = (
        profile[name].to_numpy() for name in ("altitude", "value", "uncertainty", "resolution")
    )
    inside = _bins(levels, altitude)
    mean, sd, count = weighted(inside, value[:, None], uncertainty[:, None])[..., 0]
    # Levels that lie closer than the lidar resolves share their errors.
    mean_resolution = weighted(inside, resolution[:, None], resolution[:, None])[0, :, 0]
    n_independent = np.fmax(np.fmin(count, (levels[1] - levels[0]) / mean_resolution), 1)
    sd *= np.sqrt(count / n_independent)
    between = ~inside.any(axis=1)
    for binned, measured in ((mean, value), (sd, uncertainty)):
        binned[between] = np.interp(levels[between], altitude, measured, np.nan, np.nan)
    return np.array([mean, sd])


def satellite_on(
    levels: np.ndarray, track: xr.Dataset, centre: int, lengths: Sequence[float], min_valid: float
) -> np.ndarray:
    """Average a satellite's profiles onto common levels, over several lengths of track.

    A length that the track does not hold in full is missing, since it would be a shorter one.

    Parameters
    ----------
    levels
        Evenly spaced altitudes, in metres.
    track
        Profiles from `read_caliop`.
    centre
        The number of the profile on which each length is centred.
    lengths
        The lengths of track, in km.
    min_valid
        The fraction of a length that must be valid at a level.

    Returns
    -------
    numpy.ndarray
        Shape (2, length, level): the value and its uncertainty.
    """
    inside = _bins(levels, track["altitude"].to_numpy())
    binned = weighted(inside, track["value"].to_numpy().T, track["uncertainty"].to_numpy().T)
    points = as_points(track["longitude"].to_numpy(), track["latitude"].to_numpy(), True)
    distance = np.round(kilometres(points, points[centre]) / SEGMENT) * SEGMENT
    half = np.maximum(np.asarray(lengths, float), SEGMENT)[:, None] / 2
    weights = np.nan_to_num(
        np.minimum(distance + SEGMENT / 2, half) - (distance - SEGMENT / 2)
    ).clip(0)
    mean, sd, total = weighted(weights, binned[0].T, binned[1].T)
    complete = weights.sum(axis=1, keepdims=True) >= 2 * half - ROUNDING
    return np.where(complete & (total >= 2 * half * min_valid - ROUNDING), [mean, sd], np.nan)


def kilometres(points: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Compute the great-circle distances from `points` (n, 3) to `point`, both from `as_points`."""
    chords = np.linalg.norm(points - point, axis=-1)
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS), 1))


def _bins(levels: np.ndarray, altitude: np.ndarray) -> np.ndarray:
    """(level, altitude). Each altitude goes whole to one level, so no two levels share an error."""
    nearest = np.floor((altitude - levels[0]) / (levels[1] - levels[0]) + 0.5)
    return (nearest == np.arange(len(levels))[:, None]).astype(float)
