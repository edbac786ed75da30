"""What a posterior gives when the date of an intervention is known."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, check_prob
from envbayes.inference.reporting.report import Report
from envbayes.models.changepoint.data.intervention import Comparison
from envbayes.models.changepoint.graph.effect import build_effect_graph
from envbayes.models.changepoint.narrative import effect as narrative
from envbayes.models.changepoint.options.parameters import EFFECT, EFFECT_PARAMETERS
from envbayes.models.changepoint.plots import effect as plots
from envbayes.models.changepoint.prediction.effect import (
    daily_table,
    overall_table,
    placebo_checks,
    placebo_table,
)
from envbayes.models.changepoint.prediction.plain_means import Claim, effect_claim
from envbayes.models.changepoint.results.posterior import INTERVENTION, ChangePointFit
from envbayes.models.changepoint.sampler.effect import effect_priors, run_placebos
from envbayes.models.changepoint.sampler.effect_sampler import EffectSampler, Filtered


class InterventionFit(ChangePointFit):
    """The posterior of a change point model that has an `intervention`, with its effect.

    `idata` also has the groups `counterfactual` and `placebos`.
    """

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
        draws = self.idata["placebos"].to_dataset()
        return placebo_table(draws, self.model.options.transform, check_prob(prob))

    def plot(self, *, prob: float = DEFAULT_PROB, ax: Axes | None = None) -> Figure:
        return self.plot_effect(prob=prob, ax=ax)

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
        if "placebos" not in self.idata:  # more draws do not change them
            panel, priors = self.model.data.panel, self.model.priors
            self.idata["placebos"] = run_placebos(
                panel, self._comparison, priors, self.sampler, progressbar
            )
        super().finish(progressbar)

    def model_checks(self) -> list[Check]:
        return super().model_checks() + placebo_checks(self.placebos())

    def headline(self) -> dict[str, Any]:
        return super().headline() | {"effect": self.effect()["mean"].item()}

    def headline_draws(self) -> dict[str, pd.Series]:
        return {EFFECT: pd.Series(self.draws(EFFECT))} | super().headline_draws()

    def stages(self) -> list[tuple[pm.Model, xr.Dataset]]:
        earlier = super().stages()
        return [*earlier, (self.effect_graph, earlier[0][1])]

    def joint_log_likelihood(self, thin: int | None, stage: int) -> pd.Series:
        if stage != INTERVENTION:
            return super().joint_log_likelihood(thin, stage)
        numbers = self._draw_numbers(thin)
        sampler = EffectSampler(
            self._comparison, effect_priors(self._comparison, self.model.priors)
        )
        draws = np.column_stack([self.draws(name) for name in EFFECT_PARAMETERS])[numbers]
        values = [Filtered(sampler, x).log_likelihood(x[0]) for x in draws.astype(float)]
        return pd.Series(values, numbers)

    def stage_of(self, result: str) -> int:
        return INTERVENTION if result == EFFECT else super().stage_of(result)

    def model_results(self) -> dict[str, Any]:
        return super().model_results() | {
            "effect": self.effect().to_dict("records")[0],
            "placebos": self.placebos().to_dict("records"),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {
            "effect": self.effect(),
            "daily_effect": self.daily_effect(),
            "placebos": self.placebos(),
        }

    def _findings(self) -> Report:
        figures = self.plot_effect(), self.plot_placebos()
        transform = self.model.options.transform
        first = narrative.build_report(
            self._comparison, transform, self.effect(), self.placebos(), figures
        )
        return narrative.join_reports(first, super()._findings())

    def _claims(self, readings: np.ndarray) -> list[Claim]:
        panel, effect = self.model.data.panel, self.effect().iloc[0]
        return [*super()._claims(readings), effect_claim(panel, self._comparison, readings, effect)]

    @property
    def _comparison(self) -> Comparison:
        assert self.model.data.comparison, "only a model that has one gives this class"
        return self.model.data.comparison

    @property
    def _counterfactual(self) -> np.ndarray:
        return self.idata["counterfactual"]["value"].to_numpy().astype(float)
