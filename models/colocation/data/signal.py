"""How much there is to measure in each stretch, which the mismatch grows with.

The signal comes from the same noisy values as the differences, so it is built to share as little
with them as it can. It is the two instruments' mean, which favours neither. It is averaged over
the lengths, so it favours none of those. And it is one number for a whole stretch, so it cannot
follow any one level's error.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from envbayes.models.colocation.data.pairs import Pairs

MIN_POWER = 1e-6  # of its zone's mean; it keeps the log finite in air that reads exactly zero


@dataclass(frozen=True)
class Signal:
    """Each stretch's mean squared signal. Stretches and cells are ordered as in `Bands`.

    Attributes
    ----------
    log_power
        (n_zones, n_overpasses): its log, relative to the mean of its zone.
    weights
        (n_zones, n_overpasses): its share of its cell's levels.
    members
        (n_overpasses, n_stations): 1 where the overpass is the station's.
    """

    log_power: np.ndarray
    weights: np.ndarray
    members: np.ndarray


def by_level(pairs: Pairs) -> pd.DataFrame:
    """Both values, their `difference` and the `signal` at each level, averaged over the lengths."""
    keys = ["station_index", "overpass_index", "zone_index", "altitude"]
    levels = pairs.rows.groupby(keys, as_index=False)[["satellite", "ground", "difference"]].mean()
    return levels.assign(signal=(levels.satellite + levels.ground) / 2)


def measure_signal(pairs: Pairs) -> Signal:
    """Work out the signal of every stretch."""
    levels = by_level(pairs)
    n_stations, n_zones, _ = pairs.shape
    at = levels.zone_index, levels.overpass_index
    n_levels, squares = np.zeros((2, n_zones, len(pairs.overpasses)))
    np.add.at(n_levels, at, 1)
    np.add.at(squares, at, levels.signal**2)

    power = squares / n_levels.clip(1)
    zone_power = squares.sum(axis=1, keepdims=True) / n_levels.sum(axis=1, keepdims=True)
    relative = np.divide(power, zone_power, out=np.ones(power.shape), where=zone_power > 0)
    members = np.eye(n_stations)[pairs.overpass_station]
    cell_levels = n_levels @ members @ members.T
    return Signal(
        log_power=np.log(relative.clip(MIN_POWER)),
        weights=n_levels / cell_levels.clip(1),
        members=members,
    )
