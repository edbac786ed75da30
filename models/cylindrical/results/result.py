"""What a posterior and an EM estimate both give: classes, sites, scores and figures."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.data.core.errors import InputError
from envbayes.inference.core.result import Result
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import DEFAULT_PROB
from envbayes.inference.potts.em import Parameters
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.report import Report
from envbayes.models.cylindrical import narrative, plots, prediction
from envbayes.models.cylindrical.options import SPATIAL
from envbayes.models.cylindrical.prediction import INTERVAL_COLUMNS, Replicate, State
from envbayes.models.cylindrical.results import checks
from envbayes.models.cylindrical.sampler.runs import CylindricalModel
from envbayes.models.cylindrical.sampler.selection import Selection, read_selection

N_REPLICATES = 200


class CylindricalResult(Result[CylindricalModel]):
    """A map in classes, numbered from 1. Directions are towards, clockwise from north.

    Examples
    --------
    >>> fit = eb.CylindricalField(vectors).fit(seed=1)
    >>> fit.classes()
    >>> fit.intervals(prob=0.9)
    >>> fit.plot_map()
    """

    def classes(self) -> pd.DataFrame:
        """Tabulate the classes' estimates.

        Returns
        -------
        pandas.DataFrame
            A row for each class: its `share` of the sites, its parameters and its `mean_speed`.
        """
        estimates = self.intervals()["estimate"]
        table = estimates.unstack().reindex(columns=estimates.index.unique("quantity"))
        table.insert(0, "share", self.probabilities.mean(axis=1))
        return table.rename_axis(columns=None)

    def intervals(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Tabulate each class's parameters and mean speed, with intervals.

        Parameters
        ----------
        prob
            The probability of the equal-tailed intervals.

        Returns
        -------
        pandas.DataFrame
            The `estimate`, `lower` and `upper`, by class and quantity. A direction's interval runs
            clockwise from `lower`, and may pass north.
        """
        family = self.model.resolved_options.speed_family
        return prediction.class_intervals(self._estimates, self._samples, family, prob)

    def spatial_dependence(self, prob: float = DEFAULT_PROB) -> pd.Series:
        """Estimate how much each neighbour in a class adds to that class's log odds.

        Parameters
        ----------
        prob
            The probability of the equal-tailed interval.

        Returns
        -------
        pandas.Series
            The `estimate`, `lower` and `upper`.
        """
        estimate = float(self._estimates[SPATIAL])
        values = prediction.estimate_with_interval(estimate, self._samples[SPATIAL], prob)
        return pd.Series(values, INTERVAL_COLUMNS)

    def sites(self) -> pd.DataFrame:
        """Tabulate the sites, in the input's order.

        Returns
        -------
        pandas.DataFrame
            Each site's position, vector and `status`; its most probable `class`, with that class's
            `probability`; and the probability of every class.
        """
        return prediction.site_table(self.model.data, self.probabilities)

    def bic(self) -> pd.Series:
        """Compare the numbers of classes that were tried.

        Returns
        -------
        pandas.Series
            The BIC of each, where the lowest is best. It is NaN where every EM run was spurious.
        """
        return self._selection.bic

    def cross_validation(self) -> pd.DataFrame:
        """Compare the numbers of classes by how well they predict blocks that are left out.

        Returns
        -------
        pandas.DataFrame
            The `score` of each, where the highest is best: a site's mean log predictive density,
            less that under one class. `se` is the standard error of its gap to the best. Both are
            NaN where every EM run was spurious.

        Raises
        ------
        InputError
            If cross-validation did not choose the number of classes.
        """
        table = self._selection.cross_validation
        if table is None:
            raise InputError(
                'this fit was not cross-validated. Set criterion = "cross_validation", and list in '
                "`n_classes` at least two numbers that are not spurious."
            )
        return table

    def baselines(self) -> dict[str, float]:
        """Score two simpler models.

        Returns
        -------
        dict
            The BIC of `one_class`, and of the chosen number of classes if `independent` in space.
        """
        return self._selection.baselines

    def plot(self) -> Figure:
        """Draw the main figure: the map or, if the sites have no positions, the densities.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.plot_map() if self.model.data.axes else self.plot_densities()

    def plot_map(self, *, ax: Axes | None = None) -> Figure:
        """Map the vectors by class, paler where less certain. A large map shows only some arrows.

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
            If the sites have no positions.
        """
        return plots.arrow_map(self.model.data, self.probabilities, ax)

    def plot_densities(self) -> Chart:
        """Plot each class's density on the unrolled cylinder, over its sites.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.densities(self.model.data, self._estimates, self.probabilities)

    def plot_bic(self, *, ax: Axes | None = None) -> Figure:
        """Plot the BIC of each number of classes, beside those of the simpler models.

        Parameters
        ----------
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.bic(self._selection, ax)

    def plot_selection(self, *, ax: Axes | None = None) -> Figure:
        """Plot the scores that chose the number of classes: cross-validation's, or else BIC.

        Parameters
        ----------
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        selection = self._selection
        if selection.cross_validation is None:
            return self.plot_bic(ax=ax)
        return plots.cross_validation(selection.cross_validation, selection.n_classes, ax)

    def plot_roses(self, *, prob: float = DEFAULT_PROB) -> Chart:
        """Plot each class's directions and speeds, against those of replicate maps.

        Parameters
        ----------
        prob
            The share of the replicates that each black line spans.

        Returns
        -------
        matplotlib.figure.Figure
        """
        data, rng = self.model.data, self.rng(1)
        replicates = (
            Replicate(labels, *data.emission.replicate(parameters, labels, rng))
            for parameters, labels in self._states(N_REPLICATES)
        )
        return plots.roses(data, self._estimates, self.probabilities, replicates, prob)

    def model_results(self) -> dict[str, Any]:
        data, options = self.model.data, self.model.resolved_options
        ends = self.intervals()[["lower", "upper"]]
        classes = []
        for k, row in self.classes().to_dict("index").items():
            intervals = {name: list(pair) for name, pair in ends.loc[k].iterrows()}
            classes.append(row | {"intervals": intervals})
        return {
            "variant": options.variant,
            "method": options.method,
            **data.counts(),
            "speed_units": data.units,
            "n_classes": self._selection.n_classes,
            "criterion": options.criterion,
            "cross_validation": self._cross_validation_results(),
            "bic": {str(n_classes): bic for n_classes, bic in self.bic().items()},
            "baselines": {name: {"bic": bic} for name, bic in self.baselines().items()},
            SPATIAL: self.spatial_dependence().to_dict(),
            "classes": classes,
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"sites": self.sites(), "classes": self.intervals(), "bic": self.bic()}
        if self._selection.cross_validation is not None:
            tables["cross_validation"] = self.cross_validation()
        return {name: table.reset_index() for name, table in tables.items()}

    def build_report(self) -> Report:
        data, selection, wording = self.model.data, self._selection, self._wording()
        is_validated = selection.cross_validation is not None
        figures = narrative.Figures(
            map=self.plot_map() if data.axes else None,
            densities=self.plot_densities(),
            cross_validation=self.plot_selection() if is_validated else None,
            bic=self.plot_bic(),
            roses=self.plot_roses(),
        )
        answer = narrative.answer(
            data, selection, self.probabilities, self.classes(), self.spatial_dependence(), wording
        )
        return Report(
            "Regimes of direction and speed",
            answer,
            narrative.sections(figures, self.intervals(), wording),
            narrative.method(data, self.model.resolved_options, selection, wording),
        )

    def model_checks(self) -> list[Check]:
        data, estimates, probabilities = self.model.data, self._estimates, self.probabilities
        found = [
            checks.check_classes(data.emission, estimates, probabilities),
            checks.check_independence(data, estimates, probabilities),
            checks.check_outliers(data),
        ]
        if self._selection.n_classes > 1 and np.isfinite(self.bic()[self._selection.n_classes]):
            found.append(checks.check_baseline(self._selection))
        return found

    def _cross_validation_results(self) -> dict[str, Any] | None:
        table = self._selection.cross_validation
        return None if table is None else table.attrs | table.rename(str).to_dict()

    @property
    def _selection(self) -> Selection:
        return read_selection(self.model.prepared)

    # What each method of fitting supplies.

    @property
    @abstractmethod
    def probabilities(self) -> np.ndarray:
        """(n_classes, n_sites): each site's class probabilities, in the order of `model.data`."""

    @property
    @abstractmethod
    def _estimates(self) -> Parameters:
        """Each parameter's estimate."""

    @property
    @abstractmethod
    def _samples(self) -> Parameters:
        """Each parameter's posterior draws or bootstrap refits, along a first axis."""

    @abstractmethod
    def _states(self, n_states: int) -> Iterator[State]:
        """About so many states, from which to replicate the data."""

    @abstractmethod
    def _wording(self) -> narrative.Wording:
        """How the report describes the method."""
