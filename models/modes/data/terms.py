"""The columns of the regression's design, for the fitted months or any others.

A month is a number, as `months_of` gives it, so ``month % 12`` is zero in January.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, Problems, listing, suggest
from envbayes.data.grids.climatology import season_months
from envbayes.data.tables.formulas import check_rank
from envbayes.data.time.months import describe_months, month_step, months_of, parse_period
from envbayes.models.modes.options import ModesOptions

INTERCEPT = "Intercept"
CYCLE = "yearly cycle"
TREND = "trend"
MONTHS_PER_DECADE = 120
MAX_HARMONICS = 6  # twelve months can show no more
MIN_SPARE_MONTHS = 12  # beyond one for each parameter; or half of a shorter record

type LaggedTerms = Mapping[str, tuple[str, int]]  # each term's index, and its lag in months


@dataclass(frozen=True, eq=False, kw_only=True)
class Terms:
    """The terms of the regression, from which a design can be built for any months.

    Attributes
    ----------
    months
        The fitted months.
    options
        The resolved options.
    indices
        A column for each climate index, by month.
    lagged
        The index and the lag behind each index term.
    index_means
        What each index term is measured from: its mean over the fitted months, or under
        `anomalies` its mean in each calendar month.
    events
        The months of each event.
    driver
        What each term belongs to: an index, an event, the yearly cycle, the trend or the intercept.
    max_harmonics
        The option `harmonics` if it is set, or else the highest number that AIC may choose.
    """

    months: np.ndarray
    options: ModesOptions
    indices: pd.DataFrame
    lagged: LaggedTerms
    index_means: pd.DataFrame
    events: Mapping[str, np.ndarray]
    driver: Mapping[str, str]
    max_harmonics: int

    def design(
        self, months: np.ndarray, n_harmonics: int, new_indices: xr.DataArray | None = None
    ) -> pd.DataFrame:
        """The (month, term) design. `new_indices` add to the fitted ones, or take their place."""
        options = self.options
        for name in _by_month(new_indices):
            if name not in self.indices:
                raise InputError(f"indices: the fit has no '{name}'. {suggest(name, self.indices)}")

        columns = {INTERCEPT: np.ones(len(months)), **_harmonics(months, n_harmonics)}
        seasons = options.seasons or {}
        for name in options.season_terms or ():
            columns[name] = np.isin(months % 12 + 1, season_months(seasons[name])).astype(float)
        for name, event_months in self.events.items():
            columns[name] = np.isin(months, event_months).astype(float)
        values = _complete_index_terms(self.lagged, months, self._indices_with(new_indices))
        values -= self.index_means.loc[_mean_groups(months, options)].to_numpy()
        columns |= {str(term): column.to_numpy() for term, column in values.items()}
        if options.trend:
            columns[TREND] = (months - self.months.mean()) / MONTHS_PER_DECADE
        return pd.DataFrame(columns)

    def effect_terms(self, design: pd.DataFrame) -> list[str]:
        """A design's terms whose effects are reported and mapped: the indices, events and trend."""
        return [term for term in design if self.driver[term] not in (INTERCEPT, CYCLE)]

    def next_months(self, horizon: int) -> np.ndarray:
        """The times that follow the fitted ones, at their own step."""
        return self.months[-1] + month_step(self.months) * np.arange(1, horizon + 1)

    def horizon(self, new_indices: xr.DataArray | None, limit: int) -> int:
        """For how many of the next months every index term is known, up to `limit`."""
        values = _index_terms(self.lagged, self.next_months(limit), self._indices_with(new_indices))
        complete = values.notna().all(axis=1)
        return int(np.append(complete, False).argmin())

    def _indices_with(self, new_indices: xr.DataArray | None) -> pd.DataFrame:
        return _by_month(new_indices).combine_first(self.indices)


def build_terms(months: np.ndarray, indices: xr.DataArray | None, options: ModesOptions) -> Terms:
    """Work out the terms that the options ask for, and check that the months can estimate them."""
    table = _by_month(indices)
    season_terms = options.season_terms or ()
    harmonic_terms = list(_harmonics(months, MAX_HARMONICS))

    problems = Problems()
    lagged = _lagged_terms(list(table), options, problems)
    for name in season_terms:
        if name not in (options.seasons or ()):
            problems.add(f"options.season_terms: '{name}' is not among `seasons`. Add it there.")
    events = _event_months(options, problems)
    reserved = [INTERCEPT, CYCLE, TREND, "noise", "overlap", *harmonic_terms]
    names = pd.Index([*reserved, *table, *season_terms, *events])
    if names.has_duplicates:
        repeated = listing(map(repr, names[names.duplicated()]))
        problems.add(f"the name {repeated} is taken by another term. Rename it.")
    problems.raise_any()

    driver = {INTERCEPT: INTERCEPT} | dict.fromkeys([*harmonic_terms, *season_terms], CYCLE)
    driver |= {term: name for term, (name, _) in lagged.items()}
    driver |= {name: name for name in (*events, TREND)}
    values = _complete_index_terms(lagged, months, table)
    terms = Terms(
        months=months,
        options=options,
        indices=table,
        lagged=lagged,
        index_means=values.groupby(_mean_groups(months, options)).mean(),
        events=events,
        driver=driver,
        max_harmonics=options.harmonics or 0,
    )

    design = terms.design(months, terms.max_harmonics)
    check_rank(design.to_numpy(), list(design), "month", "terms")
    spare = min(MIN_SPARE_MONTHS, len(months) // 2)
    needed = design.shape[1] + sum(options.order or options.max_order) + spare
    if len(months) < needed:
        raise InputError(
            f"these terms need {needed} months, and there are {len(months)}. Drop some."
        )
    if options.harmonics is None and not options.anomalies:
        return replace(terms, max_harmonics=_estimable_harmonics(terms, len(months) - needed))
    return terms


def _lagged_terms(names: list[str], options: ModesOptions, problems: Problems) -> LaggedTerms:
    lags = options.lags if isinstance(options.lags, dict) else dict.fromkeys(names, options.lags)
    for name in lags:
        if name not in names:
            problems.add(f"options.lags: there is no index '{name}'. {suggest(name, names)}")
    lagged = {}
    for name in names:
        for lag in sorted(lags.get(name, (0,))):
            term = f"{name} (lag {lag})" if lag else name
            lagged[term] = (name, lag)
    return lagged


def _event_months(options: ModesOptions, problems: Problems) -> dict[str, np.ndarray]:
    events = {}
    for name, spans in (options.events or {}).items():
        with problems.gather(f"options.events.{name}: "):
            events[name] = np.concatenate([_span_months(span) for span in spans])
    return events


def _span_months(span: str) -> np.ndarray:
    """The months of "1991-06/1993-05", or the single one of "2004-01"."""
    ends = span.split("/")[:2] if "/" in span else [span, span]
    first, last = parse_period(ends)
    return np.arange(first, last + 1)


def _estimable_harmonics(terms: Terms, spare_months: int) -> int:
    """The number of harmonics before the design becomes collinear, or too wide for the record."""
    for count in range(MAX_HARMONICS):
        wider = terms.design(terms.months, count + 1)
        rank = np.linalg.matrix_rank(wider / np.linalg.norm(wider, axis=0), 1e-7)
        if rank < wider.shape[1] or 2 * count >= spare_months:
            return count
    return MAX_HARMONICS


def _mean_groups(months: np.ndarray, options: ModesOptions) -> np.ndarray:
    """Each month's row of `Terms.index_means`."""
    return months % 12 if options.anomalies else np.zeros_like(months)


def _index_terms(lagged: LaggedTerms, months: np.ndarray, indices: pd.DataFrame) -> pd.DataFrame:
    """(month, term): each index at its lag, or NaN where it has no value."""
    columns = {
        term: indices[name].reindex(months - lag).to_numpy() for term, (name, lag) in lagged.items()
    }
    return pd.DataFrame(columns, range(len(months)), dtype=float)


def _complete_index_terms(
    lagged: LaggedTerms, months: np.ndarray, indices: pd.DataFrame
) -> pd.DataFrame:
    """The same, but a missing value is an error."""
    values = _index_terms(lagged, months, indices)
    problems = Problems()
    for term, (name, lag) in lagged.items():
        absent = months[values[term].isna()] - lag
        if len(absent):
            reason = f", which its lag of {lag} needs" if lag else ""
            problems.add(
                f"indices: '{name}' has no value for {describe_months(absent)}{reason}. "
                "Add them, or cut the period."
            )
    problems.raise_any()
    return values


def _by_month(indices: xr.DataArray | None) -> pd.DataFrame:
    """A table by month number, so that neither the day stamp nor the calendar matters."""
    if indices is None:
        return pd.DataFrame(index=pd.Index([], int))
    names = indices["index"].values.tolist()
    return pd.DataFrame(indices.to_numpy(), months_of(indices.time), names)


def _harmonics(months: np.ndarray, count: int) -> dict[str, np.ndarray]:
    angle = np.pi * (months % 12 + 1) / 6
    waves = {}
    for k in range(1, count + 1):
        if k < MAX_HARMONICS:  # the last sine is zero in every month
            waves[f"sin{k}"] = np.sin(k * angle)
        waves[f"cos{k}"] = np.cos(k * angle)
    return waves
