"""The regression's columns, for any months."""

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, Problems, listing, suggest
from envbayes.data.grids.climatology import season_months
from envbayes.data.tables.formulas import check_rank
from envbayes.data.time.months import describe_months, months_of, parse_period
from envbayes.models.modes.options import ModesOptions

INTERCEPT, CYCLE, TREND = "Intercept", "yearly cycle", "trend"
MIN_SPARE = 12  # months, beyond one for each parameter


class Terms:
    """`driver` gives each term's owner. An index is measured from its fitted months' mean."""

    def __init__(
        self, months: np.ndarray, indices: xr.DataArray | None, options: ModesOptions
    ) -> None:
        self.months, self.options, self.indices = months, options, as_frame(indices)
        names, lags, problems = [*self.indices], options.lags, Problems()
        for name in lags if isinstance(lags, dict) else ():
            if name not in names:
                problems.add(f"options.lags: there is no index '{name}'. {suggest(name, names)}")
        for name in options.season_terms or ():
            if name not in (options.seasons or ()):
                problems.add(
                    f"options.season_terms: '{name}' is not among `seasons`. Add it there."
                )
        self.lagged = {
            f"{name} (lag {lag})" if lag else name: (name, lag)
            for name in names
            for lag in sorted(lags.get(name, (0,)) if isinstance(lags, dict) else lags)
        }
        self.events = {}
        for name, spans in (options.events or {}).items():
            with problems.gather(f"options.events.{name}: "):
                ends = [parse_period((span.split("/") * 2)[:2]) for span in spans]
                self.events[name] = np.concatenate([np.arange(a, b + 1) for a, b in ends])
        own = [INTERCEPT, CYCLE, TREND, "noise", "overlap", *_harmonics(months, 6)]
        every = pd.Index([*own, *names, *(options.season_terms or ()), *self.events])
        if len(twice := every[every.duplicated()]):
            problems.add(
                f"the name {listing(map(repr, twice))} is taken by another term. Rename it."
            )
        problems.raise_any()

        values = self._lagged(months, self.indices)
        kinds = months % 12 * options.anomalies
        self.means = values.groupby(kinds).mean()
        self.driver = {INTERCEPT: INTERCEPT, **dict.fromkeys(_harmonics(months, 6), CYCLE)}
        self.driver |= dict.fromkeys(options.season_terms or (), CYCLE)
        self.driver |= {term: name for term, (name, _) in self.lagged.items()}
        self.driver |= {name: name for name in (*self.events, TREND)}
        self.most_harmonics = options.harmonics or 0
        design = self(months, self.most_harmonics)
        check_rank(design.to_numpy(), [*design], "month", "terms")
        if len(months) < (
            needed := design.shape[1] + sum(options.order or options.max_order) + MIN_SPARE
        ):
            raise InputError(
                f"these terms need {needed} months, and there are {len(months)}. Drop some."
            )
        while options.harmonics is None and not options.anomalies and self.most_harmonics < 6:
            design = self(months, self.most_harmonics + 1)
            unit = design / np.linalg.norm(design, axis=0)
            if np.linalg.matrix_rank(unit, 1e-7) < unit.shape[
                1
            ] or needed + 2 * self.most_harmonics >= len(months):
                break
            self.most_harmonics += 1

    def __call__(
        self, months: np.ndarray, harmonics: int, later: xr.DataArray | None = None
    ) -> pd.DataFrame:
        """`later` gives index values that add to the fitted ones, or take their place."""
        options = self.options
        columns: dict[str, np.ndarray] = {INTERCEPT: np.ones(len(months))}
        if unknown := [name for name in as_frame(later) if name not in self.indices]:
            raise InputError(
                f"indices: the fit has no '{unknown[0]}'. {suggest(unknown[0], self.indices)}"
            )
        columns |= _harmonics(months, harmonics)
        for name in options.season_terms or ():
            columns[name] = (
                np.isin(months % 12 + 1, season_months((options.seasons or {})[name])) * 1.0
            )
        columns |= {name: np.isin(months, when) * 1.0 for name, when in self.events.items()}
        values = self._lagged(months, as_frame(later).combine_first(self.indices))
        values -= self.means.loc[months % 12 * options.anomalies].to_numpy()
        columns |= {str(name): one.to_numpy() for name, one in values.items()}
        if options.trend:
            columns[TREND] = (months - self.months.mean()) / 120
        return pd.DataFrame(columns)

    def horizon(self, later: xr.DataArray | None, most: int) -> int:
        """For how many of the next months every index is known."""
        months, known = (
            self.months[-1] + 1 + np.arange(most),
            as_frame(later).combine_first(self.indices),
        )
        whole = self._shifted(months, known).notna().all(axis=1)
        return int(np.append(whole, False).argmin())

    def _shifted(self, months: np.ndarray, known: pd.DataFrame) -> pd.DataFrame:
        found = {
            term: known[name].reindex(months - lag).to_numpy()
            for term, (name, lag) in self.lagged.items()
        }
        return pd.DataFrame(found, range(len(months)), dtype=float)

    def _lagged(self, months: np.ndarray, known: pd.DataFrame) -> pd.DataFrame:
        values, problems = self._shifted(months, known), Problems()
        for term, (name, lag) in self.lagged.items():
            if len(absent := months[values[term].isna()] - lag):
                problems.add(
                    f"indices: '{name}' has no value for {describe_months(absent)}"
                    f"{f', which its lag of {lag} needs' * bool(lag)}. Add them, or cut the period."
                )
        problems.raise_any()
        return values


def as_frame(indices: xr.DataArray | None) -> pd.DataFrame:
    """By month number, so that neither the day stamp nor the calendar matters."""
    if indices is None:
        return pd.DataFrame(index=pd.Index([], int))
    return pd.DataFrame(
        indices.to_numpy(), months_of(indices.time), indices["index"].values.tolist()
    )


def _harmonics(months: np.ndarray, count: int) -> dict[str, np.ndarray]:
    angle = np.pi * (months % 12 + 1) / 6
    waves = {
        f"{wave.__name__}{k}": wave(k * angle)
        for k in range(1, count + 1)
        for wave in (np.sin, np.cos)
    }
    return {name: one for name, one in waves.items() if name != "sin6"}  # which is always zero
