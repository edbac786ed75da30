"""What the daily model shows of itself: outliers, missed autocorrelation and negative weights."""

import numpy as np
import pandas as pd

from envbayes.data.core.errors import listing
from envbayes.inference.diagnostics.checks import Check
from envbayes.models.changepoint.data.network import ChangePointData
from envbayes.models.changepoint.sampler.outliers import Outliers

MAX_CORRELATION = 0.2
EXTRA_LAGS = 7  # that are checked beyond the autoregression's order
MIN_PAIRS = 400  # a lag is checked only if it has more pairs of readings


def outlier_table(data: ChangePointData, outliers: Outliers) -> pd.DataFrame:
    """The outliers by station and date, with their readings."""
    return pd.DataFrame(
        {
            "station": data.ids[outliers.station],
            "date": data.calendar.days[outliers.day],
            "value": data.readings.to_numpy()[outliers.day, outliers.station],
            "score": outliers.score,
        }
    )


def autocorrelation_checks(data: ChangePointData, errors: np.ndarray) -> list[Check]:
    """The check `autocorrelation`, unless there are too few readings for it."""
    # Ranks, so that outliers neither hide a correlation nor make one. Their variance is 1 / 12.
    ranks = pd.DataFrame(np.where(data.seen, errors, np.nan)).rank(pct=True).to_numpy() - 0.5
    correlations = {}
    for lag in range(1, data.options.order + EXTRA_LAGS + 1):
        products = (ranks[lag:] * ranks[:-lag])[data.calendar.history[lag:] >= lag]
        if np.isfinite(products).sum() > MIN_PAIRS:
            correlations[lag] = 12 * np.nanmean(products)
    if not correlations:
        return []
    worst = max(correlations, key=lambda lag: abs(correlations[lag]))
    detail = (
        f"The errors' largest autocorrelation is {correlations[worst]:.2f}, at lag {worst}; it "
        f"should be within {MAX_CORRELATION} of zero."
    )
    passed = bool(abs(correlations[worst]) <= MAX_CORRELATION)
    return [Check("autocorrelation", passed, detail, "Raise `order`, or shorten the seasons.")]


def station_weights_check(data: ChangePointData, rho: np.ndarray, advice: str) -> Check:
    """The check `station_weights`, for a model in which stations have no drift of their own.

    Its level weighs station j by 1 - rho * (W's column sum j). `rho` has one value for each area.
    """
    weights = 1 - rho[data.area_index] * data.weights.sum(axis=0)
    negative = data.ids[weights < 0]
    detail = "Every station has a positive weight in its area's level."
    if len(negative):
        detail = (
            f"This model gives {len(negative)} of the {len(weights)} stations a negative weight in "
            f"their area's level: {listing(negative)}. A fall at them would show as a rise."
        )
    return Check("station_weights", not len(negative), detail, advice)
