"""The standard normal effects of stations, zones, lengths and profiles, and what each moves."""

from itertools import product

import numpy as np
from scipy.linalg import helmert

from envbayes.models.colocation.data.pairs import Pairs
from envbayes.models.colocation.options import SD_NAMES

MAX_CURVES = 11
CURVE_LENGTH_SCALE = 1.5  # in sds of the log lengths

# The place in `SD_NAMES` of each kind of effect's sd.
(
    STATION_SD,
    ZONE_SD,
    CELL_SD,
    CURVE_SD,  # the curve over the lengths that all cells share
    STATION_CURVE_SD,  # stations' departures from it
    DEPARTURE_SD,  # zones' departures, overall and at each station
    CORRELATION_SD,
    PROFILE_SD,  # an overpass's level
    LAYER_SD,  # its zones' departures from that
    TILT_SD,
) = range(len(SD_NAMES))


class Effects:
    """The layout of one vector: the curves', the correlations', then the overpasses' effects.

    Stations and zones enter as a mean and contrasts. A cell is one zone of one station.

    Parameters
    ----------
    pairs
        The matched values.
    one_curve_sd
        Whether stations' curves share the sd of zones' curves. With one zone they always do.

    Attributes
    ----------
    shape : tuple of int
        (n_stations, n_zones, n_lengths).
    position : numpy.ndarray
        (n_lengths,): the standardised log lengths.
    gaps : list of str
        A label for each pair of successive lengths.
    labels : list of str
        A label for each effect.
    curves, correlations, local : slice
        The three parts of the vector. The last is (level or tilt, zone contrast, overpass).
    n_shared, n_overpasses : int
        The number of effects before `local`, and of overpasses.
    sd_index : numpy.ndarray
        (n_effects,): the place in `SD_NAMES` of each effect's sd.
    sd_names : list of str
        The sds that some effect uses.
    design : numpy.ndarray
        (n_cells * n_lengths, n_curve_effects): maps the curves' effects to log variances.
    layers : numpy.ndarray
        (n_zones, n_zones): maps an overpass's mean and contrasts to its zones.
    excess : numpy.ndarray
        (3, n_lengths): the variance of a stretch's log variance, for each unit of the squares of
        the last three sds.
    """

    def __init__(self, pairs: Pairs, one_curve_sd: bool = False) -> None:
        n_stations, n_zones, n_lengths = self.shape = pairs.shape
        log_lengths = np.log(pairs.lengths)
        self.position = (log_lengths - log_lengths.mean()) / (log_lengths.std() or 1)
        stations, zones, modes = _contrasts(n_stations), _contrasts(n_zones), _curves(self.position)
        # The first column is the overall level, which is a parameter and not an effect.
        self.design = np.ascontiguousarray(np.kron(np.kron(stations, zones), modes)[:, 1:])
        self.gaps = pairs.gaps

        station_curve_sd = DEPARTURE_SD if one_curve_sd or n_zones == 1 else STATION_CURVE_SD
        shared = {}  # each effect's label and sd
        for i, j, k in [*np.ndindex(n_stations, n_zones, modes.shape[1])][1:]:
            shared[f"curve {i}.{j}.{k}"] = _curve_sd(i, j, k, station_curve_sd)
        self.curves = slice(0, len(shared))
        for station, zone, gap in product(pairs.stations, pairs.zones, self.gaps):
            shared[f"correlation {station}, {zone}, {gap}"] = CORRELATION_SD
        self.correlations = slice(self.curves.stop, len(shared))
        self.n_shared, self.n_overpasses = len(shared), len(pairs.overpasses)

        self.labels, sds = [*shared], [*shared.values()]
        kinds = ("level", "tilt") if n_lengths > 1 else ("level",)
        for kind, j in product(kinds, range(n_zones)):
            self.labels += [f"{kind} {j}, {name}" for name in pairs.overpass_labels()]
            level_sd = LAYER_SD if j else PROFILE_SD
            sds += [TILT_SD if kind == "tilt" else level_sd] * self.n_overpasses
        self.sd_index, self.local = np.array(sds), slice(self.n_shared, len(sds))
        self.sd_names = [SD_NAMES[n] for n in np.unique(sds)]
        self.layers = zones
        ones, contrast_variance = np.ones(n_lengths), 1 - 1 / n_zones
        self.excess = np.array(
            [ones, contrast_variance * ones, (1 + contrast_variance) * self.position**2]
        )


def _curve_sd(station: int, zone: int, mode: int, station_curve_sd: int) -> int:
    """The sd of the effect with these columns of the three bases. Column 0 is the constant."""
    if mode and zone:
        return DEPARTURE_SD
    if mode:
        return station_curve_sd if station else CURVE_SD
    if station and zone:
        return CELL_SD
    return STATION_SD if station else ZONE_SD


def _contrasts(n: int) -> np.ndarray:
    """(n, n): a constant column, then orthonormal contrasts, which treat all `n` alike."""
    return np.vstack([np.ones(n), helmert(n)]).T


def _curves(position: np.ndarray) -> np.ndarray:
    """A constant column, then the centred modes of a Matérn-3/2 process, of mean variance 1.

    covariance = (1 + d) * exp(-d), where d = sqrt(3) * distance / CURVE_LENGTH_SCALE

    `position` is (n_lengths,). Returns (n_lengths, 1 + n_modes), with the largest mode first.
    """
    distance = abs(position[:, None] - position) * np.sqrt(3) / CURVE_LENGTH_SCALE
    centring = np.eye(len(position)) - 1 / len(position)
    variances, modes = np.linalg.eigh(centring @ ((1 + distance) * np.exp(-distance)) @ centring)
    variances, modes = variances[:0:-1][:MAX_CURVES].clip(1e-12), modes[:, :0:-1][:, :MAX_CURVES]
    modes = modes * np.sign(modes[0]) * np.sqrt(len(position) * variances / (variances.sum() or 1))
    return np.column_stack([np.ones(len(position)), modes])
