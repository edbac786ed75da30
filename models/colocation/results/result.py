"""The paper's results, which both methods give."""

from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.data.core.errors import InputError, suggest
from envbayes.inference.core.result import Result
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, check_prob
from envbayes.inference.reporting.report import Report
from envbayes.models.colocation import narrative, plots
from envbayes.models.colocation.data.pairs import CELL, single_zones, whole_column
from envbayes.models.colocation.data.rmse import bootstrap_rmse, budget
from envbayes.models.colocation.data.signal import by_level
from envbayes.models.colocation.data.table import label
from envbayes.models.colocation.options import ColocationColumns
from envbayes.models.colocation.results import checks
from envbayes.models.colocation.sampler.estimator import ColocationModel


class ColocationResult(Result[ColocationModel]):
    """The RMSE and the uncertainty budget.

    Each table has a row for a station, zone and length. The zone "all" is the whole column.
    """

    def rmse(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """The root mean squared difference between the instruments.

        Parameters
        ----------
        prob
            The probability of the intervals, which come from resampling whole profiles.

        Returns
        -------
        pandas.DataFrame
            `n_profiles`, `n_pairs`, `rmse`, `lower`, `upper`, and `share_least`: the share of
            resamples in which this length has the least RMSE.
        """
        table = self._statistics
        if check_prob(prob) != DEFAULT_PROB:
            # A fit holds only the default ends, but its seed gives the same resamples again.
            pairs, n_bootstrap = self.model.data.pairs, self.model.resolved_options.n_bootstrap
            table = self._tabulate(bootstrap_rmse(pairs, n_bootstrap, self.sampler.seed, prob))
        columns = ["n_profiles", "n_pairs", "rmse", "lower", "upper", "share_least"]
        return table[columns].reset_index()

    def uncertainty(self) -> pd.DataFrame:
        """Each instrument's mean stated uncertainty.

        Returns
        -------
        pandas.DataFrame
            `satellite_uncertainty`, and `satellite_relative`: that over the mean size of its
            values. Then the same for the ground.
        """
        columns = ["satellite_uncertainty", "satellite_relative"]
        columns += ["ground_uncertainty", "ground_relative"]
        return self._statistics[columns].reset_index()

    def budget(self) -> pd.DataFrame:
        """The mean squared difference, the stated variances, and the mismatch that they leave.

        The errors' covariances with the mismatch are taken as zero, since differences cannot
        identify them.

        Returns
        -------
        pandas.DataFrame
            `mean_difference`, `total_variance`, `satellite_variance`, `ground_variance`,
            `mismatch_variance`, and whether the last is `negative`.
        """
        variances = [f"{part}_variance" for part in ("total", "satellite", "ground", "mismatch")]
        table = self._statistics[["mean_difference", *variances]].reset_index()
        return table.assign(negative=table.mismatch_variance < 0)

    def best(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """The length with the least RMSE.

        Parameters
        ----------
        prob
            The probability of the RMSE's interval.

        Returns
        -------
        pandas.DataFrame
            For each station and zone, that length's row of `rmse`.
        """
        table = self.rmse(prob)
        rows = table.loc[table.groupby(CELL, sort=False).rmse.idxmin()]
        return rows.drop(columns="n_pairs").reset_index(drop=True)

    def plot_rmse(self, *, prob: float = DEFAULT_PROB, ax: Axes | None = None) -> Figure:
        """Draw the whole column's RMSE against length, as in the paper's Figure 1.

        Parameters
        ----------
        prob
            The probability of the intervals.
        ax
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            A line for each station.
        """
        return plots.by_length(whole_column(self.rmse(prob)), "rmse", self._with_units("RMSE"), ax)

    def plot(self, *, prob: float = DEFAULT_PROB, ax: Axes | None = None) -> Figure:
        """Draw the main figure, which is `plot_rmse`.

        Parameters
        ----------
        prob, ax
            As for `plot_rmse`.

        Returns
        -------
        matplotlib.figure.Figure
            The whole column's RMSE against length.
        """
        return self.plot_rmse(prob=prob, ax=ax)

    def plot_stations(self, *, ax: Axes | None = None) -> Figure:
        """Draw the whole column's RMSE by station, as in the paper's Figure 2.

        Parameters
        ----------
        ax
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            A point for each length.
        """
        return plots.by_station(whole_column(self.rmse()), self._with_units("RMSE"), ax)

    def plot_uncertainty(self) -> Figure:
        """Draw the stated uncertainties against length, as in the paper's Figure 3.

        Returns
        -------
        matplotlib.figure.Figure
            Absolute ones on the left, and relative ones on the right. The satellite's are dashed.
        """
        table = whole_column(self.uncertainty())
        return plots.uncertainty(table, self._with_units("Mean uncertainty"))

    def plot_zones(self, *, prob: float = DEFAULT_PROB) -> Figure:
        """Draw each zone's RMSE against length, as in the paper's Figure 4.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each zone.
        """
        return plots.by_length(single_zones(self.rmse(prob)), "rmse", self._with_units("RMSE"))

    def plot_profiles(self, station: str | None = None, profile: str | None = None) -> Figure:
        """Draw paired profiles at their station's best length.

        Parameters
        ----------
        station, profile
            Which to show. With neither, each station's overpass of median error.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each of up to 12 overpasses, with one stated uncertainty to either side.

        Raises
        ------
        InputError
            If the data have no such station or profile.
        """
        data = self.model.data
        rows = data.pairs.rows
        for key, wanted in (("station", station), ("profile", profile)):
            if wanted is None:
                continue
            known = list(rows[key].unique())
            if wanted not in known:
                raise InputError(f"{key}: there is no '{wanted}'. {suggest(wanted, known)}")
            rows = rows[rows[key] == wanted]

        # An overpass may lack its station's best length, so each takes its nearest.
        best = whole_column(self.best()).set_index("station").smoothing
        best_lengths = best.reindex(data.pairs.stations).to_numpy()
        distance = abs(rows.smoothing - best_lengths[rows.station_index])
        rows = rows[distance == distance.groupby(rows.overpass_index).transform("min")]
        if station is None and profile is None:
            rows = _median_overpasses(rows)
        return plots.profiles(rows, self._with_units((data.quantity or "value").capitalize()))

    def model_checks(self) -> list[Check]:
        pairs = self.model.data.pairs
        levels = by_level(pairs)
        return [
            checks.budget(self.budget()),
            checks.profiles(pairs),
            checks.proportional_bias(levels, pairs.stations),
            checks.alignment(levels, pairs.stations),
            checks.outliers(pairs),
        ]

    def model_results(self) -> dict[str, Any]:
        data = self.model.data
        rows = data.pairs.rows
        table, best = self.rmse(), self.best()
        whole = whole_column(table)
        pooled = (rows.difference**2).groupby(rows.smoothing).mean() ** 0.5
        return {
            "method": self.model.resolved_options.method,
            "units": data.units,
            "n_profiles": len(data.pairs.overpasses),
            "n_pairs": len(rows),
            "rmse": nested(whole, ["station", "smoothing"], "rmse"),
            "rmse_lower": nested(whole, ["station", "smoothing"], "lower"),
            "rmse_upper": nested(whole, ["station", "smoothing"], "upper"),
            "rmse_by_zone": nested(single_zones(table), [*CELL, "smoothing"], "rmse"),
            "rmse_all_stations": {label(length): rmse for length, rmse in pooled.items()},
            "best_smoothing": nested(whole_column(best), ["station"], "smoothing"),
            "best_smoothing_by_zone": nested(single_zones(best), CELL, "smoothing"),
            "n_negative_budgets": int(self.budget().negative.sum()),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "rmse": self.rmse(),
            "best": self.best(),
            "uncertainty": self.uncertainty(),
            "budget": self.budget(),
        }
        if self.model.data.quantity is not None:  # matched here, so the user has no such table
            tables["pairs"] = self.model.data.pairs.rows[list(ColocationColumns.model_fields)]
        return tables

    def build_report(self) -> Report:
        figures = narrative.RMSEFigures(
            rmse=self.plot_rmse(),
            stations=self.plot_stations(),
            zones=self.plot_zones(),
            uncertainty=self.plot_uncertainty(),
            profiles=self.plot_profiles(),
        )
        n_bootstrap = self.model.resolved_options.n_bootstrap
        return narrative.rmse_report(
            self.model.data, self.best(), self.budget(), figures, n_bootstrap
        )

    @cached_property
    def _statistics(self) -> pd.DataFrame:
        return self._tabulate(self.idata["estimate"].to_dataset())

    def _tabulate(self, estimate: xr.Dataset) -> pd.DataFrame:
        """The budget beside the RMSE, indexed by the stations, zones and lengths with values."""
        pairs = self.model.data.pairs
        columns = {str(name): values.to_numpy() for name, values in estimate.data_vars.items()}
        return pairs.table(budget(pairs) | columns).query("n_pairs > 0")

    def _with_units(self, name: str) -> str:
        units = self.model.data.units
        return f"{name}, {units}" if units else name


def nested(table: pd.DataFrame, keys: list[str], column: str) -> dict[str, Any]:
    """A column as dictionaries nested by `keys`, for results.json."""
    tree: dict[str, Any] = {}
    for *path, value in table[[*keys, column]].itertuples(index=False):
        *parents, last = (label(key) if isinstance(key, float) else key for key in path)
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent, {})
        branch[last] = value
    return tree


def _median_overpasses(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows of the overpass with the median error at each station."""
    chosen = []
    for _, station in rows.groupby("station_index"):
        errors = (station.difference**2).groupby(station.overpass_index).mean()
        chosen.append(errors.sort_values().index[len(errors) // 2])
    return rows[rows.overpass_index.isin(chosen)]
