"""What the posterior and the maximum-likelihood fit both report."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.data.core.errors import InputError, suggest
from envbayes.data.readers.indices import as_indices
from envbayes.data.time.months import month_starts
from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import describe_draws
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.report import Report
from envbayes.models.modes import narrative, plots
from envbayes.models.modes.data import patterns
from envbayes.models.modes.data.terms import CYCLE, INTERCEPT
from envbayes.models.modes.graph import kernels
from envbayes.models.modes.prediction import maps, residuals

if TYPE_CHECKING:
    from envbayes.models.modes.model import Modes  # noqa: F401

USUAL_HORIZON = 12
FORECAST_DRAWS = 2000


class Draws(NamedTuple):
    """Of one mode. `coefficients` has a column for each of the model's terms."""

    coefficients: np.ndarray
    partials: np.ndarray
    p: int
    sd: np.ndarray


class Drivers(Fit["Modes"]):
    """A mode's series has an sd of one, and its pattern is in the field's units for that one."""

    has_pointwise = False
    loo_obstacle = "a month's neighbours would give it away"

    def patterns(self) -> xr.DataArray:
        return self._gridded["pattern"].assign_attrs(units=self.model.units)

    def series(self) -> pd.DataFrame:
        """Each mode's series, its regression, and the standardised residual after the ARMA."""
        return self._series.copy()

    @cached_property
    def _series(self) -> pd.DataFrame:
        model, parts = self.model, {}
        for mode, (y, draws) in enumerate(zip(model.series, self._draws, strict=True), 1):
            fitted = model.design.to_numpy() @ draws.coefficients.mean(axis=0)
            # The mean of a ridge may lie off it, so the draws' residuals are averaged.
            some = np.linspace(0, len(draws.sd) - 1, 50).astype(int)
            white = [
                kernels.whiten(draws.partials[n], draws.p, (y - fitted)[:, None].copy())[0]
                / draws.sd[n]
                for n in some
            ]
            columns = {"value": y, "fitted": fitted, "residual": np.mean(white, axis=0)[:, 0]}
            parts[mode] = pd.DataFrame(columns, pd.Index(month_starts(model.months), name="time"))
        return pd.concat(parts, names=["mode"]).reset_index()

    def spectrum(self) -> pd.DataFrame:
        """The leading EOFs' shares of variance, with North's sampling errors."""
        table = self._gridded[["spectrum", "north_error"]].to_dataframe()
        return table.rename(columns={"spectrum": "explained_variance"}).reset_index()

    def coefficients(self) -> pd.DataFrame:
        """With 95% intervals, beside least squares, which takes the months as independent."""
        design, parts = self.model.design, {}
        for mode, (y, draws) in enumerate(zip(self.model.series, self._draws, strict=True), 1):
            table = self._describe(draws.coefficients).query("sd > 0 or mean != 0")
            inverse = np.linalg.pinv(used := design[table.index])
            noise = np.sqrt(((y - used @ (inverse @ y)) ** 2).sum() / (len(y) - len(table)))
            parts[mode] = table.assign(
                ols=inverse @ y, ols_sd=noise * np.linalg.norm(inverse, axis=1)
            )
        return pd.concat(parts, names=["mode", "term"]).reset_index()

    def variance_shares(self) -> pd.DataFrame:
        """Each driver's share of a mode's variance, and of the whole field's.

        `overlap` is what correlated drivers explain together beyond their sum. It may be negative.
        """
        model, design = self.model, self.model.design.to_numpy()
        owners, moments = (
            model.design.columns.map(model.terms.driver),
            np.cov(design.T, ddof=0).reshape(design.shape[1], -1),
        )
        weights = np.stack([draws.coefficients for draws in self._draws], axis=1)

        def explained(at: np.ndarray) -> np.ndarray:
            part = weights[..., at]
            return part @ moments[np.ix_(at, at)] @ part.mT / model.series.var(axis=1)

        parts = {driver: explained(owners == driver) for driver in owners.unique().drop(INTERCEPT)}
        whole = explained(owners != INTERCEPT)
        parts["overlap"] = whole - sum(parts.values())
        shares = np.array([*parts.values()]).diagonal(axis1=2, axis2=3)
        tables = {}
        for n, y in enumerate(model.series):
            noise = (y - weights[:, n] @ design.T).var(axis=1) / y.var()
            tables[str(n + 1)] = describe_draws(
                np.vstack([shares[..., n], noise]).T, [*parts, "noise"]
            )
        if "overlap" in model.prepared:
            field = (np.array([*parts.values()]) * model.prepared["overlap"].values).sum(
                axis=(2, 3)
            )
            tables["field"] = describe_draws(field.T, [*parts])
        return pd.concat(tables, names=["mode", "driver"]).reset_index()

    def effects(self, terms: Any = None) -> xr.Dataset:
        """What one unit of an index, a decade or an event does in each cell, through the modes."""
        return self._effects(terms, self.patterns())

    def _effects(self, terms: Any, patterns: xr.DataArray) -> xr.Dataset:
        every = [*self.model.design]
        chosen = self._mapped if terms is None else [*np.atleast_1d(terms)]
        if unknown := [name for name in chosen if name not in every]:
            raise InputError(f"terms: there is no '{unknown[0]}'. {suggest(unknown[0], every)}")
        draws = np.array([one.coefficients[:, [*map(every.index, chosen)]] for one in self._draws])
        moments = (
            xr.DataArray(one, {"mode": patterns["mode"], "term": np.array(chosen, str)})
            for one in (draws.mean(axis=1), draws.var(axis=1))
        )
        return maps.combined(patterns, *moments)

    def climatology(self) -> xr.Dataset:
        """The base period's annual, monthly and seasonal means."""
        return maps.climatologies(self.model.prepared, self.model.options, self.model.units)

    def diagnostics(self) -> pd.DataFrame:
        """The ADF test of each regression's errors, and Ljung and Box's of its ARMA residuals."""
        return self._diagnostics.copy()

    def forecast(self, indices: Any = None, horizon: int | None = None) -> pd.DataFrame:
        """The modes in the months after the record, given the indices then.

        Those come from `indices`, or from the fitted files where they run on. By default it goes as
        far as `indices` do, or else up to a year. A single series comes back in its own units.
        """
        model, rng = self.model, self.rng(2)
        later = None if indices is None else as_indices(indices, "indices")
        if horizon is None:
            horizon = max(model.terms.horizon(later, USUAL_HORIZON if later is None else 1200), 1)
        if horizon < 1:
            raise InputError("horizon: give one month or more.")
        months, parts = model.months[-1] + 1 + np.arange(horizon), {}
        future = model.terms(months, model.harmonics, later).to_numpy()
        cycle = (
            model.prepared["monthly_mean"].values[months % 12]
            if model.field is None and model.options.anomalies
            else 0
        )
        for mode, (y, draws) in enumerate(zip(model.series, self._draws, strict=True), 1):
            some = np.linspace(0, len(draws.sd) - 1, FORECAST_DRAWS).astype(int)
            weights = draws.coefficients[some]
            errors = y - weights @ model.design.to_numpy().T
            mean, sd = residuals.ahead(errors, draws.partials[some], draws.p, horizon)
            mean, sd = mean + weights @ future.T + cycle, sd * draws.sd[some, None]
            table = describe_draws(
                rng.normal(mean, sd, (10, *mean.shape)).reshape(-1, horizon),
                [*month_starts(months)],
            )
            usual = pd.Series(y).groupby(model.months % 12).mean()[months % 12].to_numpy() + cycle
            parts[mode] = table.assign(mean=mean.mean(axis=0), climatology=usual)
        return pd.concat(parts, names=["mode", "time"]).reset_index()

    def forecast_field(self, indices: Any = None, horizon: int | None = None) -> xr.Dataset:
        """The same on the grid, with the climatology, and with the variance that the modes miss."""
        table = self.forecast(indices, horizon).set_index(["mode", "time"]).to_xarray()
        return maps.forecast(self._gridded, self.patterns(), table, self.model.options.anomalies)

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
        return plots.scree(self.spectrum(), len(self.model.series), ax)

    def plot_modes(self) -> Chart:
        """Plot each mode's pattern beside its series.

        Returns
        -------
        matplotlib.figure.Figure
        """
        gridded = self.model.field is not None
        return plots.modes(self.series(), self.patterns() if gridded else None, self._explained)

    def plot_coefficients(self) -> Chart:
        """Plot each term's coefficients, beside those of least squares.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self.coefficients()
        return plots.forest(table[table.term.isin(self._mapped or [INTERCEPT])])

    def plot_effects(self) -> Chart:
        """Map each term's effect, hatched where its interval holds zero.

        Returns
        -------
        matplotlib.figure.Figure
        """
        shown = self._mapped[-plots.MAX_MAPS :], plots.thinned(self.patterns())
        return plots.effects(self._effects(*shown))

    def plot_climatology(self) -> Chart:
        """Map the annual and seasonal means, and plot the yearly cycle.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.climatology(self.climatology())

    def plot_residuals(self) -> Chart:
        """Plot each mode's residuals, their autocorrelation, and a normal Q-Q plot.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.residuals(self.series())

    def plot_forecast(self, indices: Any = None, horizon: int | None = None) -> Chart:
        """Plot the end of each mode's series, and then its forecast.

        Parameters
        ----------
        indices, horizon
            The indices' later values and the number of months, as `forecast` takes them.

        Returns
        -------
        matplotlib.figure.Figure
        """
        model, past = self.model, self.series()
        if model.field is None:
            past["value"] = model.data["series"].to_numpy()[:, 0]
        return plots.forecast(past, self.forecast(indices, horizon))

    def model_checks(self) -> list[Check]:
        return residuals.checks(self._diagnostics)

    def headline(self) -> dict[str, Any]:
        table = self.coefficients().query("term in @self._mapped")
        return {f"{row.term}[{row.mode}]": row.mean for row in table.itertuples()}

    def results(self) -> dict[str, Any]:
        return super().results() | {"notes": self.model.notes + patterns.notes(self.model.prepared)}

    def model_results(self) -> dict[str, Any]:
        n, table = len(self.model.series), self.coefficients().set_index("term")
        found = {
            "n_modes": n,
            "n_months": len(self.model.months),
            "coefficients": {
                str(mode): rows.drop(columns="mode").to_dict("index")
                for mode, rows in table.groupby("mode")
            },
        }
        if self.model.field is not None:
            found["explained_variance"] = self.spectrum().explained_variance[:n].tolist()
            found["rotated_explained_variance"] = self._explained
        return found

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "coefficients": self.coefficients(),
            "series": self.series(),
            "variance_shares": self.variance_shares(),
            "diagnostics": self._diagnostics,
        }
        tables |= {} if self.model.field is None else {"spectrum": self.spectrum()}
        return tables | ({"forecast": self.forecast()} if self.model.terms.horizon(None, 1) else {})

    def write_more(self, folder: Path) -> None:
        if self.model.field is not None:
            effects = (self.effects(name) for name in self._mapped)
            maps.write(self.patterns(), self.climatology(), effects, folder / "maps.nc")

    def build_report(self) -> Report:
        return narrative.report(self)

    @property
    def _gridded(self) -> xr.Dataset:
        if self.model.field is None:
            raise InputError("a single series has no maps. Fit a field for them.")
        return self.model.prepared

    @property
    def _explained(self) -> list[float]:
        prepared = self.model.prepared
        return prepared["overlap"].to_numpy().diagonal().tolist() if "overlap" in prepared else []

    @property
    def _mapped(self) -> list[str]:
        driver = self.model.terms.driver
        return [term for term in self.model.design if driver[term] not in (INTERCEPT, CYCLE)]

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return residuals.tests(self.series(), [one.partials.shape[1] for one in self._draws])

    def _describe(self, coefficients: np.ndarray) -> pd.DataFrame:
        return describe_draws(coefficients, [*self.model.design])

    @property
    @abstractmethod
    def _draws(self) -> list[Draws]: ...
