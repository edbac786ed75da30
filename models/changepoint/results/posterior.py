"""The posterior of a network's levels and change points."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.pointwise import attach
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, describe_draws, interval
from envbayes.models.changepoint import graph, narrative, plots
from envbayes.models.changepoint.options.parameters import GAMMA, NU, RHO
from envbayes.models.changepoint.prediction.change_points import candidate_table, change_point_table
from envbayes.models.changepoint.prediction.errors import Dependence
from envbayes.models.changepoint.prediction.readings import draw_replicates
from envbayes.models.changepoint.results.base import ChangePointResult
from envbayes.models.changepoint.sampler.changes import area_levels, change_sampler_for
from envbayes.models.changepoint.sampler.estimator import NetworkModel

DEFAULT_REPLICATES = 100
REPLICATE_STREAM = 2  # a purpose of `rng`


class ChangePointFit(ChangePointResult, Fit[NetworkModel]):
    """The posterior of a change point model.

    Beside `posterior`, `idata` has the groups `changes`, with the draws of the shifts, and `field`,
    with summaries of the missing values and the errors.
    """

    has_pointwise = False
    loo_obstacle = "a reading's likelihood rests on the missing values, which are not stored"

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

    @cached_property
    def change_graph(self) -> pm.Model:
        """The PyMC model of the change points, given this fit's levels."""
        stage, _ = change_sampler_for(self.idata["posterior"].to_dataset(), self.model.data)
        return graph.build_change_graph(
            stage.difference, stage.covariance, stage.periods, stage.baseline_sd, self.model.priors
        )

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
            Use every `thin`-th draw. Replicates are large, so by default about 100 are drawn.

        Returns
        -------
        xarray.DataTree
            A thinned copy of `idata`, with the group `posterior_predictive`.
        """
        n_draws = self.sampler.chains * self.sampler.draws
        idata = self._thinned(thin or max(n_draws // DEFAULT_REPLICATES, 1))
        posterior = idata["posterior"].to_dataset()
        rng = self.rng(REPLICATE_STREAM)
        replicates = draw_replicates(self.model.data, posterior, self.model.priors, rng)
        return attach(idata, "posterior_predictive", "value", replicates, {"reading": None})

    def model_results(self) -> dict[str, Any]:
        scalars = describe_draws(np.column_stack([self.draws(RHO), self.draws(NU)]), [RHO, NU])
        return super().model_results() | {
            "probability_of_change": self._probability_of_change(),
            **scalars.to_dict("index"),
            GAMMA: self._dependence().gamma[0].tolist(),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"candidates": self.candidates()}

    @cached_property
    def _shifts(self) -> pd.DataFrame:
        """A row for each draw and a column for each date, with zero for no change."""
        shift = self.idata["changes"]["shift"]
        return pd.DataFrame(np.concatenate(shift.to_numpy()), columns=shift["start"].values)

    def _probability_of_change(self) -> float:
        return float((self.draws("n_changes") > 0).mean())

    @cached_property
    def _level_draws(self) -> np.ndarray:
        return area_levels(self.idata["posterior"].to_dataset(), self.model.data)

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
        n_areas = len(self.model.data.areas)
        gamma = self.draws(GAMMA).mean(axis=0) if self.model.resolved_options.order else np.empty(0)
        return Dependence(np.full(n_areas, self.draws(RHO).mean()), np.tile(gamma, (n_areas, 1)))

    def _wording(self) -> narrative.Wording:
        return narrative.posterior_wording(self.model.data, self._probability_of_change())
