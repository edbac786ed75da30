"""Simulated overpasses that the model does not describe: layers that come and go over clear air.

aerosol = load(profile, altitude) * a lognormal field along the track, with a mean of one

The load is a boundary layer of varying depth, and lofted layers that most profiles lack. So the
mismatch is a share of the signal, skewed, and confined to a few levels.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

LENGTHS = np.array([5, 25, 45, 105])
TRACK = 5.0 * np.arange(-10, 11)
ZONES = (2500, 5500)
CLEAR_AIR = 0.02
VARIATION = 0.4  # the sd of the log aerosol along the track
UNSEEN = 0.1  # and of what a station sees and the track does not


class Campaign(NamedTuple):
    pairs: pd.DataFrame
    # Each is (station, zone, length).
    mismatch: np.ndarray  # over all the overpasses that there could be
    rmse: np.ndarray
    sampled_mismatch: np.ndarray  # given the loads of this campaign's overpasses
    sampled_rmse: np.ndarray


def loads(n_profiles, altitude, layer_probability, rng):
    shape = n_profiles, 1
    top = rng.uniform(800, 2200, shape)
    load = CLEAR_AIR + 2 * rng.lognormal(0, 0.4, shape) / (1 + np.exp((altitude - top) / 150))
    for low, high in ((3000, 5000), (6000, 9000)):
        peak = rng.lognormal(0, 0.4, shape) * (rng.random(shape) < layer_probability)
        middle, depth = rng.uniform(low, high, shape), rng.uniform(200, 500, shape)
        load += peak * np.exp(-(((altitude - middle) / depth) ** 2) / 2)
    return load


def windows(lengths):
    inside = abs(TRACK) < np.asarray(lengths)[:, None] / 2
    return inside / inside.sum(axis=1, keepdims=True)


def campaign(
    seed, n_profiles=(16, 20), best=(25, 45), layer_probability=0.4, noise=0.05, n_levels=60
):
    rng = np.random.default_rng(seed)
    altitude = np.linspace(100, 10_000, n_levels)
    zone = np.searchsorted(ZONES, altitude, "right")
    zone_means = (zone == np.arange(3)[:, None]).T / np.bincount(zone)
    station = np.repeat(range(len(n_profiles)), n_profiles)
    load = loads(len(station), altitude, layer_probability, rng)

    along = np.exp(-abs(TRACK[:, None] - TRACK) / 40)
    vertical_root = np.linalg.cholesky(np.exp(-abs(altitude[:, None] - altitude) / 400))
    white = rng.normal(size=(len(station), len(TRACK), n_levels))
    field = np.exp(
        VARIATION * np.linalg.cholesky(along) @ white @ vertical_root.T - VARIATION**2 / 2
    )
    unseen = UNSEEN * rng.normal(size=load.shape) @ vertical_root.T
    at_station = load * ((windows(best)[station, None] @ field)[:, 0] + unseen)

    def noise_variance(load):  # photon noise grows with the signal
        return noise**2 * (1 + 2 * load)

    sd = np.sqrt(noise_variance(load))
    on_track = load[:, None] * field + sd[:, None] * rng.normal(size=field.shape)
    ground = at_station + 0.2 * sd * rng.normal(size=load.shape)
    damping = (windows(LENGTHS) ** 2).sum(axis=1)
    columns = {
        "station": np.char.add("S", (station + 1).astype(str))[:, None, None],
        "profile": np.arange(len(station))[:, None, None],
        "altitude": altitude,
        "smoothing": LENGTHS[:, None],
        "satellite": windows(LENGTHS) @ on_track,
        "satellite_uncertainty": sd[:, None] * np.sqrt(damping)[:, None],
        "ground": ground[:, None],
        "ground_uncertainty": 0.2 * sd[:, None],
    }
    flat = map(np.ravel, np.broadcast_arrays(*columns.values()))
    pairs = pd.DataFrame(dict(zip(columns, flat, strict=True)))

    apart = windows(LENGTHS) - windows(best)[:, None]
    share = ((apart @ np.expm1(VARIATION**2 * along)) * apart).sum(axis=-1) + UNSEEN**2

    def truth(loads_by_station):
        power = np.array([(load**2).mean(axis=0) for load in loads_by_station]) @ zone_means
        errors = np.array([noise_variance(load).mean(axis=0) for load in loads_by_station])
        mismatch = power[..., None] * share[:, None]
        return mismatch, np.sqrt(mismatch + (errors @ zone_means)[..., None] * (damping + 0.2**2))

    climate = loads(20_000, altitude, layer_probability, rng)
    sampled = [load[station == number] for number in range(len(n_profiles))]
    return Campaign(pairs, *truth([climate] * len(n_profiles)), *truth(sampled))


def displaced(pairs, n_levels):
    """Move each profile's ground values up by `n_levels(profile)`."""
    ground = pairs.groupby(["profile", "smoothing"]).ground
    moved = ground.transform(lambda values: values.shift(n_levels(values.name[0])))
    return pairs.assign(ground=moved).dropna()


def with_cloud(pairs, peak):
    """One segment of the track holds a cloud, in one overpass of twelve."""
    is_cloud = (pairs.profile % 12 == 0) & pairs.altitude.between(7000, 7400)
    return pairs.assign(satellite=pairs.satellite + is_cloud * peak * 5 / pairs.smoothing)


def scaled(pairs, **factors):
    return pairs.assign(**{name: pairs[name] * factor for name, factor in factors.items()})
