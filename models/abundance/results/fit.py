"""A fitted abundance model: its figures, checks and report."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.data.core.aliases import with_released_labels
from envbayes.data.tables.cells import as_text
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import DEFAULT_PROB
from envbayes.inference.reporting.report import Report
from envbayes.models.abundance.narrative.fit import build_report
from envbayes.models.abundance.plots import charts, maps
from envbayes.models.abundance.prediction.checks import total_checks
from envbayes.models.abundance.prediction.totals import EVERYWHERE, Prediction
from envbayes.models.abundance.results.estimates import AbundanceEstimates

if TYPE_CHECKING:
    from envbayes.models.abundance.model import Abundance

LOO_VALUES = 5_000_000  # draws times points, in a comparison
RESULT_KEYS = {
    "total": "total",
    "inside_hull": "total_inside_hull",
    "outside_hull": "total_outside_hull",
}


class AbundanceFit(AbundanceEstimates):
    """The posterior of an `Abundance` model, with its map and totals.

    Examples
    --------
    >>> fit = eb.Abundance(cells, formula="depth + ice").fit(seed=1)
    >>> fit.totals(prob=0.9).loc["all cells"]
    >>> fit.plot_map()
    """

    model: "Abundance"

    def plot(self, *, prob: float = DEFAULT_PROB) -> Figure:
        """Draw the main figure: the index over time, or else the maps, or else the total.

        Parameters
        ----------
        prob
            As for `plot_map`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if len(self.prediction.times) > 1:
            return self.plot_index(prob=prob)
        if self.model.data.cells.positions:
            return self.plot_map(prob=prob)
        return self.plot_totals()

    def plot_index(self, *, prob: float = DEFAULT_PROB, ax: Axes | None = None) -> Figure:
        """Plot the total at each time, beside the plain expansion of that time's survey.

        Parameters
        ----------
        prob
            The probability of the intervals.
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If the survey has no times.
        """
        return charts.index(self.prediction, self.model.data, prob, ax)

    def plot_map(
        self, *, time: object = None, prob: float = DEFAULT_PROB, ax: Axes | None = None
    ) -> Figure:
        """Map the expected density, its uncertainty, the hull, and the survey itself.

        Parameters
        ----------
        time
            One of the survey's times. By default each has a panel with its density and hull, or
            the last is drawn on `ax`.
        prob
            The probability of the interval whose width is mapped.
        ax
            The axes on which to draw the density alone. By default, a new figure has every panel.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If the cells have no positions.
        """
        if time is None and ax is None and len(self.prediction.times) > 1:
            return maps.maps_by_time(self.model.data, self.prediction)
        return maps.maps(self.model.data, *self._at(self._prediction_with(prob), time), prob, ax)

    def plot_effects(self, *, prob: float = DEFAULT_PROB) -> Figure:
        """Plot the expected response along each covariate, with the survey's range marked.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If the model has no covariates.
        """
        return charts.effects(self.effects(prob), self.model.data, prob)

    def plot_totals(self, *, time: object = None, ax: Axes | None = None) -> Figure:
        """Plot the posterior of the total, over all cells and inside the hull.

        Parameters
        ----------
        time
            One of the survey's times, if it has any. By default, the last.
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return charts.totals(self._at(self.prediction, time)[0], self.model.data, ax)

    def plot_rootogram(self, *, prob: float = DEFAULT_PROB, ax: Axes | None = None) -> Figure:
        """Plot the surveyed counts' frequencies against those of replicates.

        For presence, where there are only two counts, a calibration plot takes its place.

        Parameters
        ----------
        prob
            The probability of the intervals.
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return charts.predictive_check(self._replicates, self.model.data.presence, prob, ax)

    def model_checks(self) -> list[Check]:
        checks = total_checks(self.model.data, self.prediction)
        if self.model.data.presence:
            return checks
        return [*checks, *self._replicates.checks()]

    def headline(self) -> dict[str, Any]:
        prediction = self.prediction
        if prediction.times:
            medians = self._totals.q50.xs((EVERYWHERE, "total"), level=["region", "part"])
            totals = {f"total_{time}_q50": float(median) for time, median in medians.items()}
        else:
            total = self._totals.loc[EVERYWHERE, "total"]
            totals = {f"total_{name}": float(total[name]) for name in ("q05", "q50", "q95")}
        return totals | {"cells_outside_hull": prediction.n_outside}

    def headline_draws(self) -> dict[str, pd.Series]:
        totals = self.prediction.draws().sel(region=EVERYWHERE, part="total")
        by_name = {f"total[{time}]": totals.sel(time=time) for time in self.prediction.times}
        return {
            name: pd.Series(draws.transpose("chain", "draw").to_numpy().ravel())
            for name, draws in (by_name or {"total": totals}).items()
        }

    def loo_draws(self) -> int:
        # A few large counts weigh heavily on a spatial effect, so more draws are worth having.
        return max(super().loo_draws(), LOO_VALUES // len(self.model.data.survey))

    def loo_conditions(self) -> dict[str, np.ndarray]:
        data = self.model.data
        response = {"kind of response": np.array([data.presence, data.family.discrete])}
        return super().loo_conditions() | response

    def model_results(self) -> dict[str, Any]:
        data, prediction = self.model.data, self.prediction
        if prediction.times:
            by_time = {time: _total_results(prediction.at(time)) for time in prediction.times}
            totals = {"by_time": {time: own.pop("total") | own for time, own in by_time.items()}}
        else:
            totals = _total_results(prediction)
        return totals | {
            "family": data.family.name,
            "n_cells": int(prediction.data["n_cells"].max()),
            "n_surveyed": len(data.survey),
            "n_vectors": self.model.prepared.sizes.get("vector", 0),
            "coefficients": with_released_labels(self.coefficients().to_dict("index")),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "cells": self.cells().reset_index(),
            "totals": self._totals.reset_index(),
            "coefficients": self.coefficients().reset_index(),
        }
        if self.model.data.covariates:
            tables["effects"] = self.effects()
        return tables

    def build_report(self) -> Report:
        return build_report(
            self.model.data,
            self.model.prepared,
            self.model.resolved_options,
            prediction=self.prediction,
            coefficients=self.coefficients(),
            effects=self._effects,
            replicates=self._replicates,
        )

    def _at(self, prediction: Prediction, time: object) -> tuple[Prediction, str | None]:
        """One time's prediction and its label. By default it is the last, if there are any."""
        if time is None and not prediction.times:
            return prediction, None
        label = prediction.times[-1] if time is None else as_text(time)
        return prediction.at(label), label


def _total_results(prediction: Prediction) -> dict[str, Any]:
    """The totals of a prediction with no times, as results.json has them."""
    rows, by_region = prediction.totals().to_dict("index"), {}
    for region, share in prediction.share_outside.items():
        totals = {key: rows[region, part] for part, key in RESULT_KEYS.items()}
        by_region[region] = totals | {"share_outside_hull": float(share)}
    whole_map = by_region.pop(EVERYWHERE)
    return whole_map | {"cells_outside_hull": prediction.n_outside, "regions": by_region}
