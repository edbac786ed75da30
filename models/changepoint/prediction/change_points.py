"""Tables of change points, from draws of the shift at the start of each period.

`shifts` has a row for each draw and a column for each date. It is zero where there is no change.
"""

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.summary import interval, interval_levels

NUMERIC_COLUMNS = ["probability", "shift", "lower", "upper"]
COLUMNS = ["date", *NUMERIC_COLUMNS, "earliest", "latest"]


def candidate_table(shifts: pd.DataFrame, prob: float) -> pd.DataFrame:
    """Each date's probability of a change, and its shift if there is one."""
    present = shifts.where(shifts != 0)
    ends = present.quantile(list(interval_levels(prob))).set_axis(["lower", "upper"]).T
    table = pd.DataFrame({"probability": present.notna().mean(), "shift": present.mean()})
    return table.join(ends).rename_axis("date").reset_index()


def change_point_table(shifts: pd.DataFrame, threshold: float, prob: float) -> pd.DataFrame:
    """The changes that are probable within one season of a date, as a date is seldom sure.

    They are taken one at a time, the largest first. A change in mid-season shows as two steps,
    which are added up.
    """
    tail, _ = interval_levels(prob)
    dates = shifts.columns
    windows = [slice(max(index - 1, 0), index + 2) for index in range(len(dates))]
    remaining = shifts.to_numpy().copy()
    rows = []
    while True:
        probabilities = np.array([remaining[:, window].any(axis=1).mean() for window in windows])
        if probabilities.max() < threshold:
            break
        mean_sizes = np.where(probabilities >= threshold, abs(remaining).mean(axis=0), 0)
        best = int(mean_sizes.argmax() if mean_sizes.any() else probabilities.argmax())
        window, probability = windows[best], probabilities[best]
        nearby = remaining[:, window]
        totals = nearby.sum(axis=1)[nearby.any(axis=1)]
        likely_dates = dates[window][(nearby != 0).mean(axis=0) >= tail * probability]
        if likely_dates.empty:  # a narrow interval can ask for more than any one date has
            likely_dates = dates[[best]]
        lower, upper = interval(totals, prob)
        earliest, latest = likely_dates[0], likely_dates[-1]
        rows.append((dates[best], probability, totals.mean(), lower, upper, earliest, latest))
        remaining[:, window] = 0
    table = pd.DataFrame(sorted(rows), columns=COLUMNS)
    return table.astype(dict.fromkeys(NUMERIC_COLUMNS, float))
