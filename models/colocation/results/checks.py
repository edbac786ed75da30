"""The checks of a co-location result. `levels` is the table of `signal.by_level`."""

import numpy as np
import pandas as pd
from scipy import stats

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.checks import Check
from envbayes.models.colocation.data.pairs import Pairs

MIN_PROFILES = 8
MAX_DISAGREEMENT = 0.25  # the share of RMSEs on which the model and the data may disagree
MAX_FACTOR = 2  # between the two, however wide their intervals
MAX_SLOPE = 0.05  # of the difference on the signal
SLOPE_SIGNIFICANCE = 0.01  # for all the stations together
ALTITUDE_BIN = 250  # m, as profiles need not share their levels
MAX_SHIFT = 20  # levels
MIN_SHIFTED_SHARE = 0.75  # of the squared difference, that a shift in altitude must leave
MAX_RMSE_RATIO = 5  # of one profile, to the upper quartile of its station's


def budget(table: pd.DataFrame) -> Check:
    """Whether the stated variances fit within the squared differences, from the table `budget`."""
    stations = table.station[table.negative].unique()
    where = f" at {listing(stations)}" if len(stations) else ""
    return Check(
        "budget",
        not len(stations),
        f"The plain budget's mismatch variance is negative in {table.negative.sum():,} "
        f"of {len(table):,} cases{where}.",
        "There the stated uncertainties are too large, or the errors covary with the "
        'mismatch; differences cannot tell which. The mismatch variance of method = "bayes" '
        "is never negative.",
    )


def profiles(pairs: Pairs) -> Check:
    """Whether every station has enough profiles to resample."""
    n_profiles = pairs.overpasses.station.value_counts(sort=False)
    too_few = n_profiles[n_profiles < MIN_PROFILES]
    return Check(
        "profiles",
        too_few.empty,
        f"The fewest profiles at a station are {n_profiles.min():,} ({n_profiles.idxmin()}).",
        f"With under {MIN_PROFILES}, as at {listing(too_few.index)}, resampling gives "
        "intervals that are too narrow. Add overpasses.",
    )


def proportional_bias(levels: pd.DataFrame, stations: list[str]) -> Check:
    """Whether the difference is free of a slope on the signal, such as a wrong lidar ratio gives.

    A plain regression finds a slope whenever one instrument varies more than the other, since the
    signal holds both their errors. So the slope is estimated with an instrumental variable: the
    mean signal at that altitude in the station's other profiles. Each profile gives one score.
    """
    altitude_bin = levels.altitude // ALTITUDE_BIN
    everyone = levels.signal.groupby([levels.station_index, altitude_bin])
    own = levels.signal.groupby([levels.overpass_index, altitude_bin])
    n_others = everyone.transform("size") - own.transform("size")
    usual = (everyone.transform("sum") - own.transform("sum")) / n_others.where(n_others > 0)
    # Centred in each stretch, so that a bias that is constant over a zone adds nothing.
    usual -= usual.groupby([levels.overpass_index, levels.zone_index]).transform("mean")
    products = levels[["difference", "signal"]].mul(usual, axis=0)
    scores = products.groupby([levels.station_index, levels.overpass_index]).sum()

    groups = {name: scores.loc[number] for number, name in enumerate(stations)}
    if len(stations) > 1:
        groups["all stations together"] = scores
    found = []
    for name, group in groups.items():
        if len(group) < 3 or group.signal.sum() <= 0:
            continue
        slope = group.difference.sum() / group.signal.sum()
        critical = stats.t.isf(SLOPE_SIGNIFICANCE / len(groups) / 2, len(group) - 1)
        is_clear = abs(group.difference.mean()) > critical * group.difference.sem()
        if is_clear and abs(slope) > MAX_SLOPE:
            found.append(f"{(2 + slope) / (2 - slope):.2f} at {name}")
    message = "The difference has no clear slope on the signal."
    if found:
        message = f"The satellite's values go as the ground's times {listing(found)}."
    return Check(
        "proportional_bias",
        not found,
        message,
        "A wrong lidar ratio or calibration does this. It inflates the mismatch, and one bias for "
        "a zone cannot describe it. Divide the satellite's values and uncertainties by that "
        "factor, and fit again.",
    )


def alignment(levels: pd.DataFrame, stations: list[str]) -> Check:
    """Whether moving the ground's values up or down leaves most profiles' match no better."""
    by_overpass = levels.groupby("overpass_index")
    keys = [levels.station_index, levels.overpass_index]
    # A shift must leave most of a typical profile's levels to compare.
    max_shift = min(MAX_SHIFT, int(by_overpass.size().median()) // 4)
    shares, metres = {}, {}
    for shift in range(-max_shift, max_shift + 1):
        moved = by_overpass[["ground", "altitude"]].shift(shift)
        after = (levels.satellite - moved.ground) ** 2
        before = levels.difference.where(after.notna()) ** 2
        share = after.groupby(keys).sum() / before.groupby(keys).sum()
        shares[shift] = share.groupby("station_index").median()
        metres[shift] = (levels.altitude - moved.altitude).groupby(levels.station_index).median()

    found = []
    for number, by_shift in pd.DataFrame(shares).iterrows():
        if by_shift.min() < MIN_SHIFTED_SHARE:
            found.append(f"{metres[by_shift.idxmin()][number]:+,.0f} m at {stations[number]}")
    message = "No shift in altitude brings the profiles much closer."
    if found:
        message = f"Most profiles match far better with the ground's moved by {listing(found)}."
    return Check(
        "alignment",
        not found,
        message,
        "That counts as mismatch, and favours long lengths. See that both instruments' altitudes "
        "are above sea level.",
    )


def outliers(pairs: Pairs) -> Check:
    """Whether no profile differs far more than the others of its station, at any length."""
    with np.errstate(invalid="ignore"):
        squares = pairs.sums(pairs.rows.difference**2).sum(axis=1) / pairs.sums(1.0).sum(axis=1)
    rmse = pd.DataFrame(np.sqrt(squares), pairs.overpass_labels())
    quartile = rmse.groupby(pairs.overpass_station).transform("quantile", 0.75)
    ratio = (rmse / quartile.where(quartile > 0)).max(axis=1).fillna(1).sort_values(ascending=False)
    found = ratio.index[ratio > MAX_RMSE_RATIO]
    return Check(
        "outliers",
        found.empty,
        f"The largest RMSE of a profile is {ratio.max():,.1f} times its station's upper quartile.",
        f"The results rest on {listing([f'({name})' for name in found])}. Look at those with "
        "`plot_profiles`. If they hold cloud, remove those rows or add a `screen`.",
    )


def agreement(resampled: pd.DataFrame, modelled: pd.DataFrame) -> Check:
    """Whether most RMSEs of the table `mismatch` are near those of the table `rmse`."""
    resampled = resampled.fillna({"lower": 0, "upper": np.inf})
    too_low = modelled.model_rmse_upper < resampled.lower
    too_high = modelled.model_rmse_lower > resampled.upper
    too_far = ~(modelled.model_rmse / resampled.rmse).between(1 / MAX_FACTOR, MAX_FACTOR)
    share = float((too_low | too_high | too_far)[resampled.rmse > 0].mean())
    return Check(
        "agreement",
        share <= MAX_DISAGREEMENT,
        f"For {share:.0%} of RMSEs, the model's interval misses the resampled one, or its mean is "
        f"off by a factor of {MAX_FACTOR}.",
        "The model does not describe these differences well. Rely on the RMSE itself.",
    )


def stated_uncertainty(pairs: Pairs) -> Check:
    """Whether both instruments state some uncertainty at every station."""
    found = []
    for instrument in ("satellite", "ground"):
        largest = pairs.rows.groupby("station", observed=True)[f"{instrument}_uncertainty"].max()
        if (largest == 0).any():
            stations = listing(largest.index[largest == 0])
            found.append(f"The {instrument} states no uncertainty at {stations}.")
    return Check(
        "stated_uncertainty",
        not found,
        " ".join(found) or "Both instruments state their uncertainties.",
        "Its noise then counts as mismatch, though the RMSE and the best length still hold. Give "
        "a rough uncertainty, as the model learns the factor by which that is wrong.",
    )
