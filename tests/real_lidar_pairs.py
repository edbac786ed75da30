"""Pairs that are built from real profiles. None of them is a real co-location."""

import numpy as np
import pandas as pd

from envbayes.data.readers.lidar import averaging
from envbayes.data.readers.lidar.caliop import read_caliop
from envbayes.data.readers.lidar.earlinet import read_earlinet
from helpers import SHARED

LEVELS = np.arange(500, 9000, 120.0)
EARLINET = {"*evo*": 355, "*gra*": 355, "*pot*": 532}  # the backscatter files that reach 9 km


def caliop_against_its_neighbours():
    """Each real CALIOP profile stands for the ground, and its neighbours' means for the satellite.

    Clear air reads exactly zero on both sides, with no uncertainty.
    """
    (file,) = (SHARED / "data/caliop").glob("*.hdf")
    track = read_caliop(file, "extinction", 532)
    track = track.sel(altitude=slice(500, 9000))
    value, uncertainty = track["value"].to_numpy(), track["uncertainty"].to_numpy()
    numbers, tables = np.arange(len(value)), []
    for centre in numbers[4:-4]:
        for reach in (1, 2, 4):
            weights = (abs(numbers - centre) <= reach) & (numbers != centre)
            mean, sd, _ = averaging.weighted(1.0 * weights[None], value, uncertainty)[:, 0]
            table = {"station": "track", "profile": centre, "smoothing": 5 * (2 * reach + 1)}
            table |= {"satellite": mean, "satellite_uncertainty": sd, "ground": value[centre]}
            table |= {"ground_uncertainty": uncertainty[centre], "altitude": track["altitude"]}
            tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True).dropna()


def earlinet_with_known_errors(seed, bias=0.0, ratio=1.0, share=0.2, noise=1e-7, n_profiles=24):
    """Real EARLINET profiles, each rescaled at random, against simulated satellite values.

    The ground's values are taken as exact. The mismatch's sd is `share` of them.
    """
    rng, profiles = np.random.default_rng(seed), []
    for pattern, wavelength in EARLINET.items():
        (file,) = (SHARED / "data/earlinet").glob(pattern)
        profile = read_earlinet(file, "backscatter", wavelength).isel(time=0)
        profiles.append(averaging.ground_on(LEVELS, profile)[0])
    ground = np.resize(profiles, (n_profiles, len(LEVELS)))
    ground = ground * rng.lognormal(0, 0.5, (n_profiles, 1))
    vertical_root = np.linalg.cholesky(np.exp(-abs(LEVELS[:, None] - LEVELS) / 400))
    mismatch = share * ground * (rng.normal(size=ground.shape) @ vertical_root.T)
    satellite = ratio * (ground + mismatch) + bias + noise * rng.normal(size=ground.shape)
    index = pd.MultiIndex.from_product([range(n_profiles), LEVELS], names=["profile", "altitude"])
    pairs = pd.DataFrame({"satellite": satellite.ravel(), "ground": ground.ravel()}, index)
    stated = {"satellite_uncertainty": noise, "ground_uncertainty": 0.0}
    return pairs.reset_index().assign(station="lidar", smoothing=5, **stated).dropna()
