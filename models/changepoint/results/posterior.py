"""The posterior of a network's levels and change points."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from envbayes.data.core.errors import InputError
from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.pointwise import OwnUnits, attach
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, describe_draws, interval
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.changepoint.graph.changes import build_change_graph
from envbayes.models.changepoint.graph.daily import has_term
from envbayes.models.changepoint.narrative import changes as narrative
from envbayes.models.changepoint.options.parameters import (
    CHANGE_PARAMETERS,
    COVARIATE,
    GAMMA,
    NU,
    RHO,
    SHARED_SD,
    STATION_DRIFT_SD,
    VALUE,
)
from envbayes.models.changepoint.plots import network as plots
from envbayes.models.changepoint.prediction import days
from envbayes.models.changepoint.prediction.change_points import candidate_table, change_point_table
from envbayes.models.changepoint.prediction.readings import draw_replicates
from envbayes.models.changepoint.results.base import ChangePointResult
from envbayes.models.changepoint.sampler.changes import change_sampler_for
from envbayes.models.changepoint.sampler.estimator import NetworkModel
from envbayes.models.changepoint.sampler.levels import Levels
from envbayes.models.changepoint.sampler.outliers import Dependence

REPLICATE_STREAM = 2  # a purpose of `rng`
DAILY, CHANGES, INTERVENTION = range(3)  # the stages
EFFECT_METHODS = ("effect", "daily_effect", "placebos", "plot_effect", "plot_placebos")


class NoInterventionError(InputError, AttributeError):
    """A fit with no `intervention` was asked for its effect."""


class ChangePointFit(ChangePointResult, Fit[NetworkModel]):
    """The posterior of a change point model.

    Beside `posterior`, `idata` has the groups `changes`, with the draws of the shifts, and `field`,
    with summaries of the missing values and the errors.
    """

    def candidates(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Tabulate every date on which a change could start, which is a season's first day.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            The `date`, the `probability` of a change on it, and the `shift` if there is one, with
            its `lower` and `upper` ends.
        """
        return candidate_table(self._shifts, prob)

    def covariate_effects(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Tabulate what one unit of each of the formula's terms adds to the transformed readings.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            The `area` and `term`, and the effect's `mean`, `sd`, `lower` and `upper`.

        Raises
        ------
        InputError
            If the model has no `formula`.
        """
        data = self.model.data
        if not data.covariates:
            raise InputError("this fit has no covariates. Give `covariates` and a `formula`.")
        draws = self.draws(COVARIATE) / data.covariates.sd
        labels = pd.MultiIndex.from_product(
            [data.areas, data.covariates.names], names=["area", "term"]
        )
        table = describe_draws(draws.reshape(len(draws), -1), prob=prob)
        return table.set_axis(labels).reset_index()

    @cached_property
    def change_graph(self) -> pm.Model:
        """The PyMC model of the change points, given this fit's levels."""
        stage, _ = change_sampler_for(self._levels)
        series = stage.difference, stage.covariance, stage.periods
        return build_change_graph(*series, stage.baseline_sd, stage.own_sd, self.model.priors)

    def plot_difference(self, *, prob: float = DEFAULT_PROB, ax: Axes | None = None) -> Figure:
        if ax is not None:
            return super().plot_difference(prob=prob, ax=ax)
        return plots.difference_with_candidates(
            self.differences(prob), self.change_points(), self.candidates(), self.model.data
        )

    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        """Draw replicates of the transformed readings, for ArviZ's `plot_ppc_*`.

        Parameters
        ----------
        thin
            Use every `thin`-th draw, and leave `idata` alone. By default all are used, up to 50
            million values.

        Returns
        -------
        xarray.DataTree
            `idata`, or a copy at the draws that were used, with the group `posterior_predictive`.
        """
        rng, variables = (
            self.rng(REPLICATE_STREAM),
            {*self.model.priors, *self.idata["posterior"].data_vars},
        )

        def replicate(numbers: np.ndarray) -> dict[str, np.ndarray]:
            draws = {name: self.draws(name)[numbers] for name in variables}
            return {VALUE: draw_replicates(self.model.data, draws, rng)}

        return self._attach_replicates(replicate, thin)

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        """Work out the log-likelihood of each day's readings given its past, for ArviZ's `loo`.

        The day's gaps and its part of the shared signal are integrated out. At every draw that
        takes about as long as the fit did, or longer where much is missing.

        Parameters
        ----------
        thin
            Use every `thin`-th draw. The result is then a copy, and `idata` is left alone.

        Returns
        -------
        xarray.DataTree
            `idata`, with the group `log_likelihood`, for the days that have a reading.
        """
        idata, data = self._thinned(thin), self.model.data
        (step,) = self.model.steps()
        with threadpool_limits(1):
            values = days.pointwise(step, idata["posterior"].to_dataset(), self.sampler)
        dates = data.calendar.days[data.seen.any(axis=1)].to_numpy()
        return attach(idata, "log_likelihood", VALUE, values, {"date": dates})

    def joint_log_likelihood(self, thin: int | None, stage: int) -> pd.Series:
        if stage == DAILY:
            return super().joint_log_likelihood(thin, stage)
        (sampler, _), numbers = change_sampler_for(self._levels), self._draw_numbers(thin)
        params = np.column_stack([self.draws(name) for name in CHANGE_PARAMETERS]).astype(float)
        changes = self.idata["changes"].to_dataset()
        sizes = [np.concatenate(changes[name].to_numpy()) for name in ("shift", "odd")]
        present = np.hstack(sizes) != 0
        return pd.Series([sampler.log_evidence(present[n], params[n]) for n in numbers], numbers)

    def stage_of(self, result: str) -> int:
        return CHANGES

    def stages(self) -> list[tuple[pm.Model, xr.Dataset]]:
        ((graph, draws),) = super().stages()
        is_odd = (self.idata["changes"]["odd"] != 0).astype(np.int64).rename(period="usable_period")
        return [(graph, draws), (self.change_graph, draws.assign(odd=is_odd))]

    def headline_draws(self) -> dict[str, pd.Series]:
        """The net shift over the record, the number of changes, and each change point's shift."""
        results = {
            "net_shift": self._shifts.sum(axis=1),
            "n_changes": pd.Series(self.draws("n_changes")),
        }
        for date in self.change_points().date:
            shifts = self._shifts[date]
            results[f"shift[{date}]"] = shifts[shifts != 0]
        return results

    def loo_draws(self) -> int:
        return 400

    def loo_conditions(self) -> dict[str, np.ndarray]:
        return self._own_units.conditions

    def loo_scores(self, elpd: xr.DataArray) -> np.ndarray:
        by_day = self._own_units.log_jacobian.sum(axis=1)
        return super().loo_scores(elpd) + by_day[self.model.data.seen.any(axis=1)]

    def model_results(self) -> dict[str, Any]:
        scalars = describe_draws(np.column_stack([self.draws(RHO), self.draws(NU)]), [RHO, NU])
        return super().model_results() | {
            "probability_of_change": self._probability_of_change(),
            **scalars.to_dict("index"),
            GAMMA: self._dependence().gamma[0].tolist(),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = super().tables() | {"candidates": self.candidates()}
        if self.model.data.covariates:
            tables["covariate_effects"] = self.covariate_effects()
        return tables

    if not TYPE_CHECKING:  # a type checker would take any misspelt name for an attribute

        def __getattr__(self, name: str) -> Any:
            if name in EFFECT_METHODS:
                raise NoInterventionError(
                    'this fit has no intervention. Give one, as in intervention = "2018-11-30".'
                )
            return object.__getattribute__(self, name)  # raises the usual error

    def _findings(self) -> Report:
        data, report = self.model.data, super()._findings()
        if data.covariates:
            caption = "What one unit of each term adds to the transformed readings."
            section = Section("Covariates", caption, self.covariate_effects())
            report = replace(report, sections=[*report.sections, section])
        return report

    def _adjusted_readings(self) -> np.ndarray:
        return self.model.data.y - self._levels.covariate_part

    @cached_property
    def _own_units(self) -> OwnUnits:
        return OwnUnits(self.model.data.y, self.model.resolved_options.transform)

    @cached_property
    def _levels(self) -> Levels:
        return Levels(self.idata, self.model.data, self.model.priors)

    @cached_property
    def _shifts(self) -> pd.DataFrame:
        """A row for each draw and a column for each date, with zero for no change."""
        shift = self.idata["changes"]["shift"]
        return pd.DataFrame(np.concatenate(shift.to_numpy()), columns=shift["start"].values)

    def _probability_of_change(self) -> float:
        return float((self.draws("n_changes") > 0).mean())

    @property
    def _level_draws(self) -> np.ndarray:
        return self._levels.draws

    def _interval_columns(self, draws: np.ndarray, prob: float) -> dict[str, np.ndarray]:
        lower, upper = interval(draws, prob)
        return {"lower": lower, "upper": upper}

    def _change_points(self, prob: float) -> pd.DataFrame:
        return change_point_table(self._shifts, self.model.resolved_options.threshold, prob)

    def _step_columns(self, differences: pd.DataFrame) -> dict[str, ArrayLike]:
        changes = self.idata["changes"]
        baseline = changes["baseline"].mean(["chain", "draw"]).to_series()
        steps = np.append(0, self._shifts.mean().cumsum())
        return {
            "seasonal": (baseline - baseline.mean())[differences.season.astype(str)].to_numpy(),
            "fitted": baseline.mean() + steps,
            "probability_odd": (changes["odd"] != 0).mean(["chain", "draw"]).to_numpy(),
        }

    def _dependence(self) -> Dependence:
        return self._levels.dependence

    def _advice_on_weights(self) -> str:
        if has_term(self.model.priors, STATION_DRIFT_SD) or len(self.model.data.ids) == 1:
            return ""
        return f"Fit again, with the default prior of `{STATION_DRIFT_SD}`."

    def _wording(self) -> narrative.Wording:
        terms = (has_term(self.model.priors, name) for name in (SHARED_SD, STATION_DRIFT_SD))
        return narrative.posterior_wording(self.model.data, self._probability_of_change(), *terms)
