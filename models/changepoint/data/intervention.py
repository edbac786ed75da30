"""The treated stations beside the controls, day by day, before and during an intervention.

Only readings are used, and never filled gaps. So a placebo is built exactly as the real one is.
"""

from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from envbayes.data.core.errors import InputError, listing
from envbayes.models.changepoint.data.covariates import Covariates
from envbayes.models.changepoint.data.two_way import two_way_effects

# Days on which both a treated and a control station have a reading.
MIN_DAYS_BEFORE = 180
MIN_DAYS_DURING = 14
# Readings that a station needs in order to take part.
MIN_STATION_BEFORE = 30
MIN_STATION_DURING = 7

DAYS_A_YEAR = 365.25
N_HARMONICS = 2
SLOW_WINDOW = "61D"  # of the running mean that parts the controls' slow course from their weather
INTERCEPT_SD = 100  # in residual sds; every other coefficient has 1


class Panel(NamedTuple):
    """A network's transformed readings `y`, of (n_days, n_stations), and any covariates."""

    days: pd.DatetimeIndex
    ids: np.ndarray
    y: np.ndarray
    covariates: Covariates | None


@dataclass(frozen=True)
class Comparison:
    """The days, up to an intervention's end, on which both groups of stations have a reading.

    Attributes
    ----------
    start, end
        The intervention's first and last days.
    treated, controls
        The indices of the stations that take part.
    days
        The dates, in order. The first `n_before` come before `start`.
    observed
        (n_days,): the treated stations' mean, allowing for those that have no reading.
    control
        (n_days,): likewise the controls' mean, moved to the treated stations' earlier level.
    design
        (n_days, n_terms): what else may explain `observed` - `control`.
    noise_scale
        (n_days,): above 1 where fewer stations than usual have a reading.
    raw_difference
        (n_days,): the plain mean of the treated stations' readings, less that of the controls'.
    """

    start: pd.Timestamp
    end: pd.Timestamp
    treated: np.ndarray
    controls: np.ndarray
    days: pd.DatetimeIndex
    n_before: int
    observed: np.ndarray
    control: np.ndarray
    design: np.ndarray
    noise_scale: np.ndarray
    raw_difference: np.ndarray

    @property
    def before(self) -> slice:
        """The days before the intervention."""
        return slice(None, self.n_before)

    @property
    def during(self) -> slice:
        """The days of the intervention."""
        return slice(self.n_before, None)

    @property
    def day_numbers(self) -> np.ndarray:
        """(n_days,): the days since the first."""
        return (self.days - self.days[0]).days.to_numpy(float)

    @property
    def raw_effect(self) -> float:
        """The plain difference in differences."""
        difference = self.raw_difference
        return float(difference[self.during].mean() - difference[self.before].mean())


def build_comparison(
    panel: Panel, is_treated: np.ndarray, intervention: date | tuple[date, date], notes: list[str]
) -> Comparison:
    """The comparison for the option `intervention`. Any notes are appended to `notes`."""
    first, last = intervention if isinstance(intervention, tuple) else (intervention, None)
    start, end = pd.Timestamp(first), min(pd.Timestamp(last or panel.days[-1]), panel.days[-1])
    comparison = compare(panel, np.flatnonzero(is_treated), np.flatnonzero(~is_treated), start, end)
    if last and last > end.date():
        notes.append(f"The record ends on {end.date()}, so the effect is measured up to then.")
    left_out = np.delete(panel.ids, np.append(comparison.treated, comparison.controls))
    if len(left_out):
        notes.append(
            f"The effect leaves out the stations with under {MIN_STATION_BEFORE} readings before "
            f"the intervention, or under {MIN_STATION_DURING} during it: {listing(left_out)}."
        )
    return comparison


def compare(
    panel: Panel, treated: np.ndarray, controls: np.ndarray, start: pd.Timestamp, end: pd.Timestamp
) -> Comparison:
    """Set some stations beside others, or refuse a span with too little record on either side."""
    days = panel.days[panel.days <= end]
    y, is_before = panel.y[: len(days)], days < start
    seen = ~np.isnan(y)

    def check_record() -> np.ndarray:
        has_both = seen[:, treated].any(axis=1) & seen[:, controls].any(axis=1)
        _check_days(has_both[is_before].sum(), has_both[~is_before].sum(), start, panel.days)
        return has_both

    check_record()
    takes_part = seen[is_before].sum(axis=0) >= MIN_STATION_BEFORE
    takes_part &= seen[~is_before].sum(axis=0) >= MIN_STATION_DURING
    treated, controls = treated[takes_part[treated]], controls[takes_part[controls]]
    for name, stations in (("treated", treated), ("control", controls)):
        if not len(stations):
            raise InputError(
                f"options.intervention: no {name} station has {MIN_STATION_BEFORE} readings before "
                f"{start.date()} and {MIN_STATION_DURING} from then on. Give some that span it."
            )
    kept = check_record()

    days, y, seen, is_before = days[kept], y[kept], seen[kept], is_before[kept]
    treated = treated[seen[is_before][:, treated].any(axis=0)]
    controls = controls[seen[:, controls].any(axis=0)]
    control, _ = two_way_effects(y[:, controls])
    # The offsets come from before, so that they hold none of the effect.
    offsets = np.nanmean((y[:, treated] - control[:, None])[is_before], axis=0)
    variance = 1 / seen[:, treated].sum(axis=1) + 1 / seen[:, controls].sum(axis=1)
    observed = np.nanmean(y[:, treated] - offsets, axis=1)
    if np.ptp((observed - control)[is_before]) <= 1e-6 * control.std():
        raise InputError(
            "options.intervention: before it, the treated stations' readings are a copy of the "
            "controls'. Check the `station` column, and remove any duplicates."
        )

    terms = [*_calendar_terms(days), *_control_terms(days, control)]
    if panel.covariates:
        values = panel.covariates.values[np.flatnonzero(kept)]
        terms += _covariate_terms(values[:, treated], values[:, controls])
    return Comparison(
        start=start,
        end=end,
        treated=treated,
        controls=controls,
        days=days,
        n_before=int(is_before.sum()),
        observed=observed + offsets.mean(),
        control=control + offsets.mean(),
        design=np.column_stack([np.full(len(days), INTERCEPT_SD), *terms]),
        noise_scale=np.sqrt(variance / np.median(variance)),
        raw_difference=np.nanmean(y[:, treated], axis=1) - np.nanmean(y[:, controls], axis=1),
    )


def _check_days(
    n_before: int, n_during: int, start: pd.Timestamp, record: pd.DatetimeIndex
) -> None:
    if n_before < MIN_DAYS_BEFORE:
        cause = f"{n_before} days before {start.date()}"
        need = f"The counterfactual needs {MIN_DAYS_BEFORE}"
        fix = "start the record earlier"
    elif n_during < MIN_DAYS_DURING:
        cause = f"{n_during} days of the intervention, from {start.date()},"
        need = f"The effect needs {MIN_DAYS_DURING}"
        fix = "give more of the record after it"
    else:
        return
    raise InputError(
        f"options.intervention: only {cause} have readings at both treated and control stations. "
        f"{need}. The record runs from {record[0].date()} to {record[-1].date()}: check the "
        f"dates, or {fix}."
    )


def _calendar_terms(days: pd.DatetimeIndex) -> list[np.ndarray]:
    """The treated stations may have a yearly and a weekly cycle of their own."""
    angle = 2 * np.pi * days.day_of_year.to_numpy() / DAYS_A_YEAR
    yearly = [wave(n * angle) for n in range(1, N_HARMONICS + 1) for wave in (np.sin, np.cos)]
    return yearly + [(days.day_of_week == weekday) - 1 / 7 for weekday in range(7)]


def _control_terms(days: pd.DatetimeIndex, control: np.ndarray) -> list[np.ndarray]:
    """They may also follow the controls more or less than one for one.

    The daily weather says little of how they follow a lasting change, so that has its own term.
    """
    slow = pd.Series(control, days).rolling(SLOW_WINDOW, center=True).mean().to_numpy()
    sd = control.std() or 1.0
    return [(control - slow) / sd, (slow - slow.mean()) / sd]


def _covariate_terms(treated: np.ndarray, controls: np.ndarray) -> list[np.ndarray]:
    """Each covariate at the treated stations and, if it differs, its excess over the controls'."""
    own = treated.mean(axis=1)
    excess = own - controls.mean(axis=1)
    return [*own.T, *(term for term in excess.T if abs(term).max() > 1e-9)]
