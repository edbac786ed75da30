"""What a posterior gives when the date of an intervention is known."""

from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.data.core.errors import InputError
from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, check_prob
from envbayes.models.changepoint.data.intervention import Comparison
from envbayes.models.changepoint.graph.effect import build_effect_graph
from envbayes.models.changepoint.options.parameters import EFFECT
from envbayes.models.changepoint.plots import effect as plots
from envbayes.models.changepoint.prediction.effect import daily_table, overall_table, placebo_table
from envbayes.models.changepoint.sampler.effect import run_placebos
from envbayes.models.changepoint.sampler.estimator import NetworkModel


class InterventionFit(Fit[NetworkModel]):
    """The effect of the option `intervention`. Without that, each method raises an InputError."""

    def effect(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Tabulate the intervention's mean effect, on the transformed readings' scale.

        Parameters
        ----------
        prob
            The probability of the interval.

        Returns
        -------
        pandas.DataFrame
            One row: the `start` and `end`; the effect's `mean`, `lower` and `upper`, which under a
            log are also `percent`, `percent_lower` and `percent_upper`; its `probability_negative`;
            the `raw` difference in differences; and the `n_days` with readings.

        Examples
        --------
        >>> model.with_options(intervention="2018-11-30").fit(seed=1).effect()
        """
        comparison, transform = self._comparison, self.model.options.transform
        return overall_table(comparison, self.draws(EFFECT), transform, check_prob(prob))

    def daily_effect(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Tabulate the treated stations against their counterfactual, day by day.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            The `date`, and whether it is `during` the intervention; the `observed` mean; the
            `counterfactual`, with `counterfactual_lower` and `counterfactual_upper`; and their
            difference, as in `effect`. The earlier days show how well the counterfactual fits.
        """
        comparison, transform = self._comparison, self.model.options.transform
        return daily_table(comparison, self._counterfactual, transform, check_prob(prob))

    def placebos(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Tabulate the same estimate where nothing was done: at earlier dates, and at controls.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            Each one's `kind`, any control `station`, and `start` and `end`; its effect, as in
            `effect`; and whether its interval `excludes_zero`.
        """
        self._check_intervention()
        draws = self.idata["placebos"].to_dataset()
        return placebo_table(draws, self.model.options.transform, check_prob(prob))

    def plot_effect(self, *, prob: float = DEFAULT_PROB, ax: Axes | None = None) -> Figure:
        """Plot the treated stations against their counterfactual, as running means.

        Parameters
        ----------
        prob
            The probability of the intervals.
        ax
            The axes on which to draw the two series alone. By default a new figure is made, which
            also shows their difference.

        Returns
        -------
        matplotlib.figure.Figure
        """
        comparison, transform = self._comparison, self.model.options.transform
        return plots.counterfactual(comparison, self._counterfactual, transform, prob, ax)

    def plot_placebos(self, *, prob: float = DEFAULT_PROB, ax: Axes | None = None) -> Figure:
        """Plot the effect beside those of the placebos.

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
        transform = self.model.options.transform
        return plots.placebos(self.effect(prob), self.placebos(prob), transform, ax)

    @cached_property
    def effect_graph(self) -> pm.Model:
        """The PyMC model of the days before the intervention, which gives the counterfactual."""
        return build_effect_graph(self._comparison, self.model.priors)

    def finish(self, progressbar: bool) -> None:
        data = self.model.data
        if data.comparison and "placebos" not in self.idata:  # more draws do not change them
            self.idata["placebos"] = run_placebos(
                data.panel, data.comparison, self.model.priors, self.sampler, progressbar
            )

    @property
    def _comparison(self) -> Comparison:
        self._check_intervention()
        assert self.model.data.comparison
        return self.model.data.comparison

    @property
    def _counterfactual(self) -> np.ndarray:
        return self.idata["counterfactual"]["value"].to_numpy().astype(float)

    def _check_intervention(self) -> None:
        if not self.model.data.comparison:
            raise InputError(
                'this fit has no intervention. Give its date, as in intervention = "2018-11-30", '
                "and fit again."
            )
