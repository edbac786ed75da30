"""What the posterior and the paper's point estimate both report."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.data.tables.transforms import BACK
from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.reporting.report import Report
from envbayes.models.changepoint import narrative, plots
from envbayes.models.changepoint.prediction import errors as outliers

if TYPE_CHECKING:
    from envbayes.models.changepoint.model import ChangePoint  # noqa: F401

MAX_CORRELATION = 0.2


class Findings(Fit["ChangePoint"]):
    """Levels and shifts are on the scale of the transformed readings."""

    def change_points(self) -> pd.DataFrame:
        """The first day of each new level, and its shift beside that of the plain means."""
        table, network = self._change_points(), self.model.network
        raw = pd.Series(network.contrast @ network.raw_levels(), network.calendar.periods.index)
        means = raw.groupby(np.searchsorted(table.date.to_numpy(str), raw.index, "right")).mean()
        return table.assign(raw_shift=np.diff(means))

    def levels(self) -> pd.DataFrame:
        """Each area's level in each season, beside the plain mean of its readings."""
        network, parts = self.model.network, []
        for name, level, raw, counts in zip(
            network.areas,
            self._levels.swapaxes(0, 1),
            network.raw_levels(),
            network.counts,
            strict=True,
        ):
            part = self._by_period(level).assign(raw=raw, n_readings=counts)
            parts.append(part.assign(area=name)[["area", *part]][counts > 0])
        return pd.concat(parts, ignore_index=True)

    def differences(self) -> pd.DataFrame:
        """Treatment minus control, or a single network's level, with the steps `fitted` to it.

        `seasonal` is the part that recurs each year, which `fitted` leaves out.
        """
        network = self.model.network
        table = self._by_period(network.contrast @ self._levels)
        table = table.assign(raw=network.contrast @ network.raw_levels())[network.usable]
        return table.assign(**self._steps(table)).reset_index(drop=True)

    def outliers(self) -> pd.DataFrame:
        """Station-days whose error is over five robust sds, the largest first."""
        return self._outliers.copy()

    def filled(self) -> xr.Dataset:
        """Every station's daily series in the readings' own units, with its gaps filled."""
        network, field = self.model.network, self.idata["field"]
        found = {"observed": network.readings.notnull()}
        for name, key in {"value": "mean", "lower": "lower", "upper": "upper"}.items():
            if key in field:
                values = network.readings.to_numpy().copy()
                values[~network.seen] = BACK[self.model.options.transform](field[key].to_numpy())
                found[name] = network.readings.copy(data=values)
        return xr.Dataset(found)

    def plot(self) -> Figure:
        """Draw the main figure, which is that of `plot_difference`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.plot_difference()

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
        return plots.station_map(self.model.network, ax)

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
        return plots.coverage(self.model.network, ax)

    def plot_levels(self, *, ax: Axes | None = None) -> Figure:
        """Plot each area's level through time.

        Parameters
        ----------
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.levels(self.levels(), self.model.network, ax)

    def plot_difference(self, *, ax: Axes | None = None) -> Figure:
        """Plot the difference between the areas, or the only area's level, with its steps.

        Parameters
        ----------
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.difference(self.differences(), self.change_points(), self.model.network, ax=ax)

    def plot_station(
        self, station: str, start: Any = None, end: Any = None, *, ax: Axes | None = None
    ) -> Figure:
        """Plot one station's readings, filled gaps and outliers.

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
        """
        filled = self.filled().sel(time=slice(start, end))
        return plots.series(filled, self._outliers, station, ax)

    def model_checks(self) -> list[Check]:
        network, errors = self.model.network, self.idata["field"]["errors"].to_numpy()
        # Ranks, so that outliers neither hide a correlation nor make one.
        ranks = pd.DataFrame(np.where(network.seen, errors, np.nan)).rank(pct=True).to_numpy() - 0.5
        found = {}
        for lag in range(1, network.options.order + 8):
            products = (ranks[lag:] * ranks[:-lag])[network.calendar.history[lag:] >= lag]
            if np.isfinite(products).sum() > 400:
                found[lag] = 12 * np.nanmean(products)
        if not found:
            return []
        lag = max(found, key=lambda lag: abs(found[lag]))
        detail = (
            f"The errors' largest autocorrelation is {found[lag]:.2f}, at lag {lag}; it should be "
            f"within {MAX_CORRELATION} of zero."
        )
        passed = bool(abs(found[lag]) <= MAX_CORRELATION)
        return [Check("autocorrelation", passed, detail, "Raise `order`, or shorten the seasons.")]

    def headline(self) -> dict[str, Any]:
        table = self.change_points()
        return {
            "change_points": ", ".join(table.date) or "none",
            "total_shift": table["shift"].sum(),
        }

    def model_results(self) -> dict[str, Any]:
        network = self.model.network
        return {
            "change_points": self.change_points().to_dict("records"),
            "n_stations": len(network.ids),
            "n_days": len(network.y),
            "share_missing": float(1 - network.seen.mean()),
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
        return narrative.report(self)

    @cached_property
    def _outliers(self) -> pd.DataFrame:
        errors = self.idata["field"]["errors"].to_numpy()
        return outliers.flagged(self.model.network, errors, *self._dependence())

    def _by_period(self, draws: np.ndarray) -> pd.DataFrame:
        table = self.model.network.calendar.periods[["season", "start", "end"]]
        table = table.assign(mean=draws.mean(axis=0))
        if self.sampled:
            table["lower"], table["upper"] = np.quantile(draws, [0.025, 0.975], axis=0)
        return table

    @property
    @abstractmethod
    def _levels(self) -> np.ndarray:
        """(draw, area, period)."""

    @abstractmethod
    def _change_points(self) -> pd.DataFrame: ...

    @abstractmethod
    def _steps(self, differences: pd.DataFrame) -> dict[str, Any]: ...

    @abstractmethod
    def _dependence(self) -> tuple[np.ndarray, np.ndarray]:
        """Each area's spatial dependence and autoregression."""
