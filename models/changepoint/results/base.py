"""What the posterior and the paper's point estimate both report."""

from abc import abstractmethod
from dataclasses import replace
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from envbayes.data.core.errors import log
from envbayes.inference.core.result import Result
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, check_prob
from envbayes.inference.reporting.report import Report
from envbayes.models.changepoint.narrative import changes as narrative
from envbayes.models.changepoint.plots import network as plots
from envbayes.models.changepoint.prediction import plain_means
from envbayes.models.changepoint.prediction.errors import (
    autocorrelation_checks,
    outlier_table,
    station_weights_check,
)
from envbayes.models.changepoint.prediction.readings import filled_readings
from envbayes.models.changepoint.sampler.estimator import NetworkModel
from envbayes.models.changepoint.sampler.outliers import Dependence, Outliers, find_outliers


class ChangePointResult(Result[NetworkModel]):
    """A fitted change point model. Levels and shifts are on the transformed readings' scale."""

    def change_points(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Tabulate the change points.

        Parameters
        ----------
        prob
            The probability of a posterior's intervals.

        Returns
        -------
        pandas.DataFrame
            The `date` on which each new level starts, its `shift`, and the `raw_shift` of the
            plain means. A posterior also gives the `probability` of a change within a season of
            the date, the shift's `lower` and `upper` ends, and the `earliest` and `latest` likely
            dates.

        Examples
        --------
        >>> fit.change_points(prob=0.9)
        """
        data = self.model.data
        table = self._change_points(check_prob(prob))
        raw = pd.Series(data.contrast @ data.raw_levels(), data.calendar.periods.index)
        segment = np.searchsorted(table.date.to_numpy(str), raw.index, "right")
        return table.assign(raw_shift=np.diff(raw.groupby(segment).mean()))

    def levels(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Tabulate each area's level, the mean of its stations, in each season with readings.

        Parameters
        ----------
        prob
            The probability of a posterior's intervals.

        Returns
        -------
        pandas.DataFrame
            The `area`, `season`, `start` and `end`; the level's `mean`, with a posterior's `lower`
            and `upper`; and the `raw` mean of the `n_readings`.
        """
        data = self.model.data
        raw_levels = data.raw_levels()
        tables = []
        for area, name in enumerate(data.areas):
            table = self._by_period(self._level_draws[:, area], prob)
            table = table.assign(raw=raw_levels[area], n_readings=data.counts[area])
            table.insert(0, "area", name)
            tables.append(table[data.counts[area] > 0])
        return pd.concat(tables, ignore_index=True)

    def differences(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Tabulate treatment minus control, or a single network's level, in each season.

        Parameters
        ----------
        prob
            The probability of a posterior's intervals.

        Returns
        -------
        pandas.DataFrame
            The `season`, `start`, `end`, `mean` and `raw`, as in `levels`. `fitted` is the steps,
            and `seasonal` the part that recurs each year, which `fitted` leaves out. A posterior
            adds `lower`, `upper` and `probability_odd`, that the season stands out alone.
        """
        data = self.model.data
        table = self._by_period(data.contrast @ self._level_draws, prob)
        table = table.assign(raw=data.contrast @ data.raw_levels())[data.usable]
        return table.assign(**self._step_columns(table)).reset_index(drop=True)

    def outliers(self) -> pd.DataFrame:
        """Tabulate the station-days whose error is over five robust sds, the largest first.

        Returns
        -------
        pandas.DataFrame
            The `station`, `date`, the reading's `value`, and its error's `score` in robust sds.
        """
        return self._outliers.copy()

    def filled(self) -> xr.Dataset:
        """Give every station's daily series in the readings' own units, with its gaps filled.

        There is no `prob`: of a missing value's draws, only the mean and the 95% ends are stored.

        Returns
        -------
        xarray.Dataset
            Over time and station: the `value`, whether it was `observed`, and a posterior's
            `lower` and `upper`.
        """
        return filled_readings(self.model.data, self.idata["field"].to_dataset())

    def plot(self, *, prob: float = DEFAULT_PROB, ax: Axes | None = None) -> Figure:
        """Draw the main figure: that of `plot_difference`, or of any intervention's `plot_effect`.

        Parameters
        ----------
        prob, ax
            As for `plot_difference`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.plot_difference(prob=prob, ax=ax)

    def plot_map(self, *, ax: Axes | None = None) -> Figure:
        """Map the stations by area and type, with links between neighbours.

        Parameters
        ----------
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If the stations have no positions.
        """
        return plots.station_map(self.model.data, ax)

    def plot_coverage(self, *, ax: Axes | None = None) -> Figure:
        """Plot when each station has readings.

        Parameters
        ----------
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.coverage(self.model.data, ax)

    def plot_levels(self, *, prob: float = DEFAULT_PROB, ax: Axes | None = None) -> Figure:
        """Plot each area's level through time.

        Parameters
        ----------
        prob
            The probability of a posterior's intervals.
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.levels(self.levels(prob), self.model.data, ax)

    def plot_difference(self, *, prob: float = DEFAULT_PROB, ax: Axes | None = None) -> Figure:
        """Plot the difference between the areas, or the only area's level, with its steps.

        Parameters
        ----------
        prob
            The probability of a posterior's intervals.
        ax
            The axes on which to draw the difference alone. By default a new figure is made, in
            which a posterior also shows the probability of a change at each date.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.difference(self.differences(prob), self.change_points(), self.model.data, ax)

    def plot_station(
        self,
        station: str,
        start: str | date | None = None,
        end: str | date | None = None,
        *,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot one station's readings, outliers and gaps, with the 95% intervals of `filled`.

        Parameters
        ----------
        station
            The station's id.
        start, end
            The first and last dates to show. By default, the whole record.
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If there is no such station.
        """
        filled = self.filled().sel(time=slice(start, end))
        return plots.station_series(filled, self._outliers, station, ax)

    def model_checks(self) -> list[Check]:
        autocorrelation = autocorrelation_checks(self.model.data, self._errors)
        return [*self._level_checks, *autocorrelation]

    def finish(self, progressbar: bool) -> None:
        super().finish(progressbar)
        for check in self._level_checks:
            if not check.passed:
                log.warning(check.message)

    def headline(self) -> dict[str, Any]:
        """The dates of the change points and their total shift, for comparing fits."""
        table = self.change_points()
        return {
            "change_points": ", ".join(table.date) or "none",
            "total_shift": table["shift"].sum(),
        }

    def model_results(self) -> dict[str, Any]:
        data = self.model.data
        return {
            "change_points": self.change_points().to_dict("records"),
            "n_stations": len(data.ids),
            "n_days": len(data.y),
            "share_missing": float(1 - data.seen.mean()),
            "n_outliers": len(self._outliers),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        filled = self.filled().to_dataframe(["station", "time"]).rename_axis(["station", "date"])
        return {
            "change_points": self.change_points(),
            "levels": self.levels(),
            "differences": self.differences(),
            "outliers": self._outliers,
            "filled": filled.reset_index(),
        }

    def build_report(self) -> Report:
        report = self._findings()
        doubts = [check.message for check in self._level_checks if not check.passed]
        return replace(report, answer=[*doubts, *report.answer])

    def _findings(self) -> Report:
        return narrative.build_report(
            self.model.data,
            self._wording(),
            change_points=self.change_points(),
            levels=self.levels(),
            outliers=self._outliers,
            main_figure=self.plot_difference(),
        )

    @property
    def _errors(self) -> np.ndarray:
        return self.idata["field"]["errors"].to_numpy()

    @cached_property
    def _outliers(self) -> pd.DataFrame:
        return outlier_table(self.model.data, self._flagged)

    @cached_property
    def _flagged(self) -> Outliers:
        return find_outliers(self.model.data, self._errors, self._dependence())

    @cached_property
    def _level_checks(self) -> list[Check]:
        """Those that bear on the answer itself, so that a report leads with their failure."""
        data = self.model.data
        checks = [plain_means.plain_means_check(self._claims(self._adjusted_readings()))]
        if advice := self._advice_on_weights():
            checks.append(station_weights_check(data, self._dependence().rho, advice))
        return checks

    def _claims(self, readings: np.ndarray) -> list[plain_means.Claim]:
        data = self.model.data
        plain = plain_means.plain_means(data, readings, self._flagged)
        seasonal = self.differences().seasonal.to_numpy()
        return [
            *plain_means.level_claims(data, plain, self._level_draws.mean(axis=0)),
            *plain_means.shift_claims(data, plain[-1], self.change_points(), seasonal),
        ]

    def _adjusted_readings(self) -> np.ndarray:
        """The transformed readings, less what any covariates add."""
        return self.model.data.y

    def _by_period(self, draws: np.ndarray, prob: float) -> pd.DataFrame:
        table = self.model.data.calendar.periods[["season", "start", "end"]]
        ends = self._interval_columns(draws, check_prob(prob))
        return table.assign(mean=draws.mean(axis=0), **ends)

    # What the posterior and the point estimate each supply.

    @property
    @abstractmethod
    def _level_draws(self) -> np.ndarray:
        """(n_draws, n_areas, n_periods): the areas' levels. A point estimate is one draw."""

    @abstractmethod
    def _interval_columns(self, draws: np.ndarray, prob: float) -> dict[str, np.ndarray]:
        """The columns `lower` and `upper` for (n_draws, n_periods) draws, if there are any."""

    @abstractmethod
    def _change_points(self, prob: float) -> pd.DataFrame:
        """The table of `change_points`, without `raw_shift`."""

    @abstractmethod
    def _step_columns(self, differences: pd.DataFrame) -> dict[str, ArrayLike]:
        """The columns of `differences` that come from the change points."""

    @abstractmethod
    def _dependence(self) -> Dependence:
        """The estimates of each area's spatial dependence and autoregression."""

    @abstractmethod
    def _advice_on_weights(self) -> str:
        """What to do about negative weights, or nothing if the stations' are all alike."""

    @abstractmethod
    def _wording(self) -> narrative.Wording:
        """The parts of the report that depend on the method."""
