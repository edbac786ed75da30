"""What the posterior and the maximum-likelihood estimate both report."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.data.core.errors import InputError, log
from envbayes.data.readers.indices import as_indices
from envbayes.inference.core.model import Model
from envbayes.inference.core.result import Result
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import DEFAULT_PROB
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.modes import narrative, plots
from envbayes.models.modes.data.inputs import IndicesLike, ModesData, as_new_field
from envbayes.models.modes.data.patterns import field_notes
from envbayes.models.modes.data.projection import kept_projection, project_field
from envbayes.models.modes.data.regressions import Regressions, build_regressions
from envbayes.models.modes.data.terms import INTERCEPT
from envbayes.models.modes.options import ModesOptions
from envbayes.models.modes.prediction import maps
from envbayes.models.modes.prediction.checks import (
    gaps_check,
    residual_checks,
    residual_tests,
    separation_check,
)
from envbayes.models.modes.prediction.draws import ModeDraws
from envbayes.models.modes.prediction.drivers import coefficient_table, variance_share_table
from envbayes.models.modes.prediction.series import forecast_table, series_table

type ModesModel = Model[ModesOptions, ModesData, Any]

FORECAST_STREAM = 2  # a purpose of `rng`
TESTS_SEED = 0  # so that the simulated p-values do not vary with the sampler's seed


class ModesResult(Result[ModesModel]):
    """A field's modes, and the fitted regression of each.

    A mode's series has an sd of one, and its pattern is the field's departure when the series
    stands at one. A single series keeps its units, and what needs a grid raises an `InputError`.
    """

    def patterns(self) -> xr.DataArray:
        """The modes' patterns.

        Returns
        -------
        xarray.DataArray
            (mode, lat, lon), or (mode, y, x) on a curvilinear grid, in the field's units. A cell
            that was left out is NaN.
        """
        return self._decomposition["pattern"].assign_attrs(units=self.model.data.units)

    def series(self) -> pd.DataFrame:
        """Tabulate each mode's series.

        Returns
        -------
        pandas.DataFrame
            By `mode` and `time`: the `value`, the `fitted` regression, and the standardised
            `residual` that the ARMA process leaves.
        """
        return self._series.copy()

    def project(self, field: xr.DataArray | xr.Dataset) -> pd.DataFrame:
        """Project a field onto the patterns, with the fit's climatology, scaling and weights.

        Parameters
        ----------
        field
            Any times on the fitted grid, in the fitted units. It may have gaps, and its own order
            of rows and convention for longitudes.

        Returns
        -------
        pandas.DataFrame
            By `mode` and `time`: the `value`, on the scale of `series`, and its `coverage`, which
            is 1 if no cell is missing. Where that is below 0.1, the value is NaN.

        Raises
        ------
        InputError
            If the field has another grid or other units, or months that the fit has no mean for.

        Examples
        --------
        >>> fit.project(eb.read_field("trmm/", period=["2017-01", "2019-12"]))
        """
        prepared, data = self._decomposition, self.model.data
        new_field = as_new_field(field, data["field"], "field")
        projection = project_field(new_field, data["field"], prepared, data.options, "field")
        if projection.attrs["note"]:
            log.warning(projection.attrs["note"])
        return projection.to_dataframe().reset_index()

    def projection(self) -> pd.DataFrame:
        """Tabulate the projection of the model's `new_field`.

        Returns
        -------
        pandas.DataFrame
            What `project` gives.
        """
        if self.model.data.new_field is None:
            raise InputError("the model has no `new_field`. Call `fit.project(field)`.")
        return kept_projection(self.model.prepared).to_dataframe().reset_index()

    def spectrum(self) -> pd.DataFrame:
        """Tabulate the leading EOFs' shares of the variance, before rotation.

        Returns
        -------
        pandas.DataFrame
            Each `eof`, with its `explained_variance` and its sampling error, `north_error`.
        """
        table = self._decomposition[["spectrum", "north_error"]].to_dataframe()
        return table.rename(columns={"spectrum": "explained_variance"}).reset_index()

    def coefficients(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Tabulate each term's effect on each mode.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By `mode` and `term`: the `mean`, `sd`, `lower` and `upper`. Beside them are `ols` and
            `ols_sd`, from least squares, which takes the months as independent.

        Examples
        --------
        >>> fit.coefficients(prob=0.9).query("term == 'nino34'")
        """
        summaries = [self._describe_coefficients(draws, prob) for draws in self._draws]
        return coefficient_table(self._regressions, summaries)

    def variance_shares(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Tabulate each driver's share of a mode's variance, and of the whole field's.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            The `mean`, `sd`, `lower` and `upper`, by `driver` and `mode`, one of which is "field".
            The driver "overlap" is what correlated drivers explain together beyond their sum, and
            may be negative. "noise" is what the regression leaves.
        """
        overlap = self._decomposition["overlap"].to_numpy() if self.model.data.gridded else None
        return variance_share_table(self._regressions, self._draws, overlap, prob)

    def effects(
        self, terms: str | Sequence[str] | None = None, prob: float = DEFAULT_PROB
    ) -> xr.Dataset:
        """Map what one unit of an index, a decade or an event does to the field.

        Parameters
        ----------
        terms
            Terms, as `coefficients` names them. By default the indices, events and trend.
        prob
            The probability of the intervals, which are normal approximations.

        Returns
        -------
        xarray.Dataset
            The `mean`, `sd`, `lower` and `upper`, each (term, lat, lon) in the field's units. Of
            the mean, `through_modes` is the coefficients times the patterns. The rest is from least
            squares on what the modes leave of each cell, for the indices, events and trend.

        Examples
        --------
        >>> fit.effects("trend")["mean"].plot()
        """
        regressions = self._regressions
        names = regressions.effect_terms if terms is None else np.atleast_1d(terms).tolist()
        patterns, prepared = self.patterns(), self.model.prepared
        return maps.effect_maps(regressions, self._draws, names, patterns, prepared, prob)

    def climatology(self) -> xr.Dataset:
        """The means over the base period.

        Returns
        -------
        xarray.Dataset
            The `annual_mean` and `monthly_mean`, and with `seasons` the `seasonal_mean`.
        """
        return maps.climatology_maps(self.model.data, self.model.prepared)

    def diagnostics(self) -> pd.DataFrame:
        """Test each regression's errors for a unit root, autocorrelation, a step and an outlier.

        Returns
        -------
        pandas.DataFrame
            By `mode`: the augmented Dickey-Fuller statistic `adf`, with `adf_p`; `ljung_box`
            over a number of `lags`, with `ljung_box_p`; the `step_time` that fits best, with
            `step_p`; and the `outlier_time` of the largest error, with its `outlier_share` of the
            squares.
        """
        return self._diagnostics.copy()

    def forecast(
        self,
        indices: IndicesLike | None = None,
        horizon: int | None = None,
        prob: float = DEFAULT_PROB,
    ) -> pd.DataFrame:
        """Forecast the modes in the months after the record, given the indices then.

        Parameters
        ----------
        indices
            The indices' later values. Otherwise they come from the fitted ones, where those run on.
        horizon
            The number of months. By default, as far as `indices` go, or else up to a year.
        prob
            The probability of the predictive intervals.

        Returns
        -------
        pandas.DataFrame
            By `mode` and `time`: the `mean`, `sd`, `lower` and `upper`, beside the `climatology`.
            A single series comes back in its units, with its yearly cycle.

        Raises
        ------
        InputError
            If an index has no value for a month that the forecast needs.

        Examples
        --------
        >>> fit.forecast(indices[-12:].assign(nino34=2.0), prob=0.8)
        """
        data = self.model.data
        new_indices = None if indices is None else as_indices(indices, "indices")
        monthly_offset = np.zeros(12)
        if data.options.anomalies and not data.gridded:
            monthly_offset = self.model.prepared["monthly_mean"].to_numpy()
        rng = self.rng(FORECAST_STREAM)
        return forecast_table(
            self._regressions, self._draws, new_indices, horizon, monthly_offset, prob, rng
        )

    def forecast_field(
        self,
        indices: IndicesLike | None = None,
        horizon: int | None = None,
        prob: float = DEFAULT_PROB,
    ) -> xr.Dataset:
        """Forecast the field itself, with its climatology and the variance that the modes miss.

        Parameters
        ----------
        indices, horizon
            The indices' later values and the number of months, as `forecast` takes them.
        prob
            The probability of the predictive intervals, which are normal approximations.

        Returns
        -------
        xarray.Dataset
            The `mean`, `sd`, `lower`, `upper` and `climatology`, each (time, lat, lon).
        """
        table = self.forecast(indices, horizon)
        anomalies = bool(self.model.data.options.anomalies)
        return maps.forecast_maps(table, self._decomposition, self.patterns(), anomalies, prob)

    def plot(self) -> Figure:
        """Draw the main figure, which is that of `plot_modes`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.plot_modes()

    def plot_map(self, mode: int | None = None, *, ax: Axes | None = None) -> Figure:
        """Map the modes' patterns.

        Parameters
        ----------
        mode
            The mode to show, counted from 1. By default all of them or, on `ax`, the first.
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If the fit is of a single series, or has no such mode.
        """
        return plots.pattern_maps(self.patterns(), self._explained, mode, ax)

    def plot_scree(self, *, ax: Axes | None = None) -> Figure:
        """Plot each EOF's share of the variance, with North's sampling error.

        Parameters
        ----------
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.scree(self.spectrum(), len(self._regressions.series), ax)

    def plot_modes(self) -> Figure:
        """Plot each mode's pattern beside its series.

        Returns
        -------
        matplotlib.figure.Figure
        """
        patterns = self.patterns() if self.model.data.gridded else None
        return plots.modes(self._series, patterns, self._explained)

    def plot_coefficients(self, prob: float = DEFAULT_PROB) -> Figure:
        """Plot each term's coefficients, beside those of least squares.

        Parameters
        ----------
        prob
            The probability of both kinds of interval.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self.coefficients(prob)
        shown = self._regressions.effect_terms or [INTERCEPT]
        return plots.forest(table[table.term.isin(shown)], prob)

    def plot_effects(self, prob: float = DEFAULT_PROB) -> Figure:
        """Map each term's effect, hatched where its interval holds zero.

        Parameters
        ----------
        prob
            The probability of those intervals.

        Returns
        -------
        matplotlib.figure.Figure
            It has the last nine terms, if there are more.
        """
        shown = self._regressions.effect_terms[-plots.MAX_MAPS :]
        by_term = (self.effects(term, prob).map(plots.thinned, keep_attrs=True) for term in shown)
        return plots.effects([effect.isel(term=0) for effect in by_term])

    def plot_climatology(self) -> Figure:
        """Map the annual and seasonal means, and plot the yearly cycle.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.climatology(self.climatology())

    def plot_residuals(self, prob: float = DEFAULT_PROB) -> Figure:
        """Plot each mode's residuals, their autocorrelation, and a normal Q-Q plot.

        Parameters
        ----------
        prob
            The probability that an autocorrelation of white noise lies within the band.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.residuals(self._series, prob)

    def plot_forecast(
        self,
        indices: IndicesLike | None = None,
        horizon: int | None = None,
        prob: float = DEFAULT_PROB,
    ) -> Figure:
        """Plot the end of each mode's series, and then its forecast.

        Parameters
        ----------
        indices, horizon
            The indices' later values and the number of months, as `forecast` takes them.
        prob
            The probability of the predictive intervals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        data = self.model.data
        past = self.series()
        if not data.gridded:  # its forecast is of the raw values, and not of their anomalies
            past["value"] = np.asarray(data["series"])[:, 0]
        return plots.forecast(past, self.forecast(indices, horizon, prob), prob)

    def plot_projection(self, field: xr.DataArray | xr.Dataset | None = None) -> Figure:
        """Plot each mode's series, and a field's projection onto its pattern.

        Parameters
        ----------
        field
            As `project` takes it. By default, the model's `new_field`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self.projection() if field is None else self.project(field)
        return plots.projection(self._series, table)

    def model_checks(self) -> list[Check]:
        checks = residual_checks(self._diagnostics, self._regressions)
        if self.model.data.gridded:
            checks.append(separation_check(self.spectrum(), len(self._regressions.series)))
        if "gap_share" in self.model.prepared:  # a fit may have been saved without it
            checks.append(gaps_check(self.model.prepared["gap_share"].to_numpy()))
        return checks

    def headline(self) -> dict[str, Any]:
        """The coefficients of the indices, events and trend, to set beside another fit's."""
        rows = self._effect_coefficients().itertuples()
        return {f"{row.term}[{row.mode}]": row.mean for row in rows}

    def results(self) -> dict[str, Any]:
        return super().results() | {"notes": self.model.notes + field_notes(self.model.prepared)}

    def model_results(self) -> dict[str, Any]:
        n_modes, n_months = self._regressions.series.shape
        coefficients = {
            str(mode): rows.drop(columns="mode").to_dict("index")
            for mode, rows in self.coefficients().set_index("term").groupby("mode")
        }
        results = {"n_modes": n_modes, "n_months": n_months, "coefficients": coefficients}
        if self.model.data.gridded:
            results["explained_variance"] = self.spectrum().explained_variance[:n_modes].tolist()
            results["rotated_explained_variance"] = self._explained
        return results

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "coefficients": self.coefficients(),
            "series": self.series(),
            "variance_shares": self.variance_shares(),
            "diagnostics": self.diagnostics(),
        }
        if self.model.data.gridded:
            tables["spectrum"] = self.spectrum()
        if self._can_forecast:
            tables["forecast"] = self.forecast()
        if self.model.data.new_field is not None:
            tables["projection"] = self.projection()
        return tables

    def write_more(self, folder: Path) -> None:
        if self.model.data.gridded:
            effects = (self.effects(term) for term in self._regressions.effect_terms)
            maps.write_maps(self.patterns(), self.climatology(), effects, folder / "maps.nc")

    def build_report(self) -> Report:
        data = self.model.data
        n_effects = len(self._regressions.effect_terms)
        content = narrative.Content(
            coefficients=self._effect_coefficients(),
            variance_shares=self.variance_shares(),
            explained=self._explained,
            n_effects=n_effects,
            has_remainder="remainder" in self.model.prepared,
            method_sentence=self._method_sentence(),
            method_sections=self._method_sections(),
            notes=field_notes(self.model.prepared),
        )
        figures = narrative.Figures(
            scree=self.plot_scree() if data.gridded else None,
            modes=self.plot_modes(),
            coefficients=self.plot_coefficients(),
            effects=self.plot_effects() if data.gridded and n_effects else None,
            forecast=self.plot_forecast() if self._can_forecast else None,
            projection=None if data.new_field is None else self.plot_projection(),
            residuals=self.plot_residuals(),
            climatology=self.plot_climatology(),
        )
        return narrative.build_report(data, content, figures)

    @cached_property
    def _regressions(self) -> Regressions:
        return build_regressions(self.model.data.terms, self.model.prepared)

    @cached_property
    def _series(self) -> pd.DataFrame:
        return series_table(self._regressions, self._draws)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        rng = np.random.default_rng(TESTS_SEED)
        return residual_tests(self._regressions, self._draws, self._series, rng)

    @property
    def _decomposition(self) -> xr.Dataset:
        if not self.model.data.gridded:
            raise InputError("a single series has no maps. Fit a field for them.")
        return self.model.prepared

    @property
    def _explained(self) -> list[float]:
        """Each rotated mode's share of the field's variance."""
        if not self.model.data.gridded:
            return []
        return self._decomposition["overlap"].to_numpy().diagonal().tolist()

    @property
    def _can_forecast(self) -> bool:
        """Whether the fitted indices reach the month after the record."""
        return self.model.data.terms.horizon(None, 1) > 0

    def _effect_coefficients(self) -> pd.DataFrame:
        table = self.coefficients()
        return table[table.term.isin(self._regressions.effect_terms)]

    # What each method supplies.

    @property
    @abstractmethod
    def _draws(self) -> list[ModeDraws]:
        """The draws of each mode's regression."""

    @abstractmethod
    def _describe_coefficients(self, draws: ModeDraws, prob: float) -> pd.DataFrame:
        """One mode's `mean`, `sd`, `lower` and `upper`, by term."""

    @abstractmethod
    def _method_sentence(self) -> str:
        """What the report says of how the regressions were fitted."""

    def _method_sections(self) -> list[Section]:
        """The report's sections that only this method has."""
        return []
