"""The survey as the state-space model reads it: one period after another."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from envbayes.data.time.timeline import Timeline
from envbayes.models.analog.data.memory import MemoryData

N_MONTHS = 12


class Period(NamedTuple):
    """What is known of a period before its counts. A panel's has a leading axis of periods."""

    seen: np.ndarray  # (site,): one where there is a count, and otherwise zero
    effort: np.ndarray  # (site,): relative to the mean, and times the formula's offset
    terms: np.ndarray  # (site, covariate)
    season_weights: np.ndarray  # (season,): between the two nearest months' middles
    season: np.ndarray  # (season,): one for the nearest month, and otherwise zero

    def at(self, position: int) -> "Period":
        """One of a panel's periods."""
        return Period(*(array[position] for array in self))


@dataclass(frozen=True, eq=False)
class Panel:
    """The training counts on a regular timeline, with the zones of their sites.

    Attributes
    ----------
    periods
        The effort, covariates and season of every period.
    counts
        (period, site), with zero where there is no count.
    zone
        (site,): each site's zone.
    patterns, spectrum
        (component, zone) and (component,), as `learn_zones` gives them.
    period_years
        The length of a period.
    overdispersed
        Whether the family is negative binomial.
    """

    periods: Period
    counts: np.ndarray
    zone: np.ndarray
    patterns: np.ndarray
    spectrum: np.ndarray
    period_years: float
    overdispersed: bool

    @classmethod
    def of(cls, data: MemoryData, prepared: xr.Dataset) -> Self:
        """The panel of a model's training counts."""
        split = data.split
        counts, effort = np.full((2, len(data.periods), split.training.sizes["site"]), np.nan)
        surveyed = np.searchsorted(data.periods, split.times)
        counts[surveyed], effort[surveyed] = split.training.to_numpy().T, split.effort.T
        seen = np.isfinite(counts)
        terms = np.zeros((*counts.shape, len(data.covariates.names) if data.covariates else 0))
        if data.covariates:
            time, site = np.nonzero(seen)
            terms[seen], offset = data.covariates.of(site, data.periods[time])
            effort[seen] *= np.exp(offset)
        seasons = _seasons(split.timeline, data.periods)
        return cls(
            Period(seen.astype(float), np.nan_to_num(effort, nan=1.0), terms, *seasons),
            np.nan_to_num(counts),
            prepared.site_zone.to_numpy().astype(np.int64),
            np.array(prepared.patterns, order="C"),
            np.array(prepared.spectrum),
            split.timeline.period_years,
            "size" in data.family.parameters,
        )

    @cached_property
    def observations(self) -> tuple[np.ndarray, np.ndarray]:
        """The period and site of each count, in the order of the graph's `counts`."""
        time, site = np.nonzero(self.periods.seen)
        return time, site

    @cached_property
    def is_measured(self) -> np.ndarray:
        """(period,): whether any site is counted again in it, so that it has anomalies."""
        seen = self.periods.seen
        return (seen * seen.cumsum(axis=0) > 1).any(axis=1)

    @cached_property
    def membership(self) -> np.ndarray:
        """(site, zone): one where a site is in a zone."""
        return np.eye(len(self.patterns))[self.zone]


def later_period(data: MemoryData, tick: int, is_target: bool) -> Period:
    """A period outside the training, with every site counted.

    One on the way to a target has each site's usual effort, and lacks the sites without covariates.
    """
    split = data.split
    effort = split.effort_at(tick, planned=is_target)
    seen = np.full(len(effort), is_target or bool(split.in_season(tick)))
    terms = np.zeros((len(effort), 0))
    if data.covariates:
        if not is_target:
            seen &= data.covariates.known_at(tick)
        terms, offset = data.covariates.at(tick, seen)
        effort = effort * np.exp(offset)
    weights, season = _seasons(split.timeline, np.array([tick]))
    return Period(seen.astype(float), effort, terms, weights[0], season[0])


def _seasons(timeline: Timeline, ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each tick's `season_weights` and `season`. A yearly survey has a single season."""
    if not timeline.is_seasonal:
        return np.ones((len(ticks), 1)), np.ones((len(ticks), 1))
    month = (ticks % N_MONTHS).astype(float)
    if timeline.unit != "month":  # from the middle of January to that of the period
        month = (timeline.years(ticks) + timeline.period_years / 2) % 1 * N_MONTHS - 0.5
    apart = np.abs((month[:, None] - np.arange(N_MONTHS) + 6) % N_MONTHS - 6)
    return (1 - apart).clip(0), np.eye(N_MONTHS)[apart.argmin(axis=1)]
