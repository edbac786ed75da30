"""Checks the model's answers against plain means of the readings, which no fault of its can reach.

There are several plain means: with and without the outliers, balanced for absent stations or not,
and a median. An answer must lie within their range, give or take an allowance for what is missing
and for another weighting of the days.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.checks import Check
from envbayes.models.changepoint.data.intervention import DAYS_A_YEAR, Comparison, Panel, compare
from envbayes.models.changepoint.data.network import ChangePointData
from envbayes.models.changepoint.data.two_way import two_way_effects
from envbayes.models.changepoint.sampler.outliers import Outliers

NAME = "plain_means"
GAP_SDS = 2  # how far the mean of the missing readings may lie from what the others suggest
STANDARD_ERRORS = 2  # of a plain mean
MAX_PERSISTENCE = 0.95  # from day to day, which keeps a standard error finite
ROUNDING = 1e-6  # in the readings' sds


class PlainMeans(NamedTuple):
    """One area's level, or the difference between two, by period.

    Attributes
    ----------
    versions
        (n_versions, n_periods): the plain means, NaN where there is no reading.
    gaps, error
        (n_periods,): how far the missing readings could move them, and their standard error.
    """

    versions: np.ndarray
    gaps: np.ndarray
    error: np.ndarray


class Claim(NamedTuple):
    """A model's `estimate` or its interval, beside the range of the plain means."""

    subject: str
    estimate: float
    lower: float
    upper: float
    plain: np.ndarray
    allowance: float

    @property
    def excess(self) -> float:
        """How far the two ranges lie apart, beyond the allowance."""
        return max(self.lower - self.plain.max(), self.plain.min() - self.upper) - self.allowance


def plain_means(data: ChangePointData, values: np.ndarray, outliers: Outliers) -> list[PlainMeans]:
    """Those of each area, and then of their difference if there are two.

    `values` is (n_days, n_stations), with NaN in the gaps.
    """
    cleaned = values.copy()
    cleaned[outliers.day, outliers.station] = np.nan
    period = data.calendar.period
    balanced, residual_sd = _balanced_days(data, cleaned)
    by_day = [_balanced_days(data, values)[0], balanced]
    raw = [data.raw_levels(values), data.raw_levels(cleaned)]

    periods = data.calendar.periods
    lengths = ((periods.end - periods.start).dt.days + 1).to_numpy()
    share_missing = 1 - data.counts / np.outer(np.bincount(data.area_index), lengths)
    station_gaps = GAP_SDS * residual_sd[:, None] * share_missing

    contrasts = list(np.eye(len(data.areas)))
    if len(data.areas) > 1:
        contrasts.append(data.contrast)
    result = []
    for contrast in contrasts:
        used = contrast != 0
        series = [pd.Series(days[:, used] @ contrast[used]).groupby(period) for days in by_day]
        versions = [contrast[used] @ levels[used] for levels in raw]
        versions += [series[0].mean(), series[1].mean(), series[1].median()]
        departures = series[1].obj - series[1].transform("mean")
        sd = np.fmax(series[1].std().to_numpy(), np.nan_to_num(departures.std()))
        n_days = series[1].count().to_numpy().clip(min=1)
        gaps = abs(contrast) @ station_gaps + GAP_SDS * sd * (1 - n_days / lengths)
        error = sd * np.sqrt(_variance_inflation(departures) / n_days)
        result.append(PlainMeans(np.array(versions), gaps + ROUNDING * data.sd, error))
    return result


def level_claims(
    data: ChangePointData, plain: list[PlainMeans], levels: np.ndarray
) -> Iterator[Claim]:
    """One for each of the (n_areas, n_periods) levels that has readings, and each difference."""
    subjects = [f"the {area} area's level" for area in data.areas]
    estimates = list(levels)
    if len(data.areas) > 1:
        subjects.append("the difference")
        estimates.append(data.contrast @ levels)
    else:
        subjects = ["the network's level"]
    for subject, by_period, means in zip(subjects, estimates, plain, strict=True):
        allowances = means.gaps + STANDARD_ERRORS * means.error
        for index, start in enumerate(data.calendar.periods.index):
            versions, level = _known(means.versions[:, index]), by_period[index]
            if len(versions):
                where = f"{subject} in the season from {start}"
                yield Claim(where, level, level, level, versions, allowances[index])


def shift_claims(
    data: ChangePointData, plain: PlainMeans, change_points: pd.DataFrame, seasonal: np.ndarray
) -> Iterator[Claim]:
    """One for each change point. `seasonal` is the recurring part of each usable period.

    A plain shift compares the whole stretches on either side, or their nearest years.
    """
    periods = data.calendar.periods[data.usable]
    versions = plain.versions[:, data.usable] - seasonal
    gaps, error = plain.gaps[data.usable], plain.error[data.usable]
    n_seasons = periods.season.nunique()
    starts = periods.index.get_indexer(change_points.date)
    stretches = np.split(np.arange(len(periods)), starts)
    for number, change in enumerate(change_points.to_dict("records")):
        earlier, later = stretches[number][::-1], stretches[number + 1]
        shifts, allowances = [], []
        for nearest in (slice(None), slice(n_seasons), slice(1, n_seasons + 1)):
            before, after = earlier[nearest], later[nearest]
            if len(before) and len(after):
                weights = np.zeros(len(periods))
                weights[before], weights[after] = -1 / len(before), 1 / len(after)
                used = weights != 0
                shifts.append(versions[:, used] @ weights[used])
                standard_error = np.linalg.norm(weights * error)
                allowances.append(abs(weights) @ gaps + STANDARD_ERRORS * standard_error)
        shift = change["shift"]
        ends = change.get("lower", shift), change.get("upper", shift)
        subject = f"the shift from {change['date']}"
        yield Claim(subject, shift, *ends, _known(np.ravel(shifts)), min(allowances))


def effect_claim(panel: Panel, real: Comparison, values: np.ndarray, effect: pd.Series) -> Claim:
    """The intervention's, beside differences in differences of `values`.

    Their earlier days are all of them, the last year's, or those of the same time of year.
    """
    adjusted = compare(panel._replace(y=values), real.treated, real.controls, real.start, real.end)
    days, during = adjusted.days[adjusted.before], adjusted.days[adjusted.during]
    baselines = [
        np.ones(len(days), bool),
        (days[-1] - days).days < DAYS_A_YEAR,
        days.day_of_year.isin(during.day_of_year),
    ]
    plain = [
        difference[adjusted.during].mean() - difference[adjusted.before][baseline].mean()
        for difference in (adjusted.raw_difference, adjusted.observed - adjusted.control)
        for baseline in baselines
        if baseline.any()
    ]
    subject = f"the effect from {real.start.date()}"
    return Claim(subject, effect["mean"], effect.lower, effect.upper, np.array(plain), 0.0)


def plain_means_check(claims: list[Claim]) -> Check:
    """The check `plain_means`, which describes the worst disagreement."""
    advice = "Do not rely on these estimates. Set each beside its `raw` column in the tables."
    failures = [claim for claim in claims if not claim.excess <= 0]
    if not failures:
        detail = (
            f"All {len(claims):,} levels and shifts agree with plain means of the readings, within "
            "what gaps and outliers can explain."
        )
        return Check(NAME, True, detail, advice)
    worst = max(failures, key=lambda claim: claim.excess)
    detail = (
        f"{len(failures):,} of the {len(claims):,} levels and shifts "
        f"{'disagree' if len(failures) > 1 else 'disagrees'} with plain means of the readings, by "
        f"more than gaps and outliers can explain. The model puts {worst.subject} at "
        f"{worst.estimate:.3g}, where plain means give {worst.plain.min():.3g} to "
        f"{worst.plain.max():.3g}."
    )
    return Check(NAME, False, detail, advice)


def _balanced_days(data: ChangePointData, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each day's mean in each area, allowing for absent stations, and the sd about that fit.

    On a day with no reading, an area follows the other at that period's mean distance.
    """
    days, sds = [], []
    for area in range(len(data.areas)):
        own = values[:, data.members(area)]
        day, station = two_way_effects(own)
        days.append(day)
        sds.append(np.nanstd(own - day[:, None] - station))
    table = pd.DataFrame(np.transpose(days))
    other = table[table.columns[::-1]].set_axis(table.columns, axis=1)
    distance = (table - other).groupby(data.calendar.period).transform("mean")
    return table.fillna(other + distance).to_numpy(), np.array(sds)


def _variance_inflation(departures: pd.Series) -> float:
    """What persistence from day to day does to the variance of a mean."""
    variance = (departures**2).mean()
    correlation = (departures * departures.shift()).mean() / variance if variance > 0 else 0
    persistence = np.clip(np.nan_to_num(correlation), 0, MAX_PERSISTENCE)
    return (1 + persistence) / (1 - persistence)


def _known(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values)]
