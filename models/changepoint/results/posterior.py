"""The posterior of a network's levels and change points."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.inference.diagnostics.pointwise import attach
from envbayes.inference.diagnostics.summary import describe_draws
from envbayes.models.changepoint import graph, plots
from envbayes.models.changepoint.options.settings import GAMMA, NU, RHO, SIGMA
from envbayes.models.changepoint.results.base import Findings
from envbayes.models.changepoint.sampler import changes
from envbayes.models.changepoint.simulate import departures

REPLICATES = 100


class ChangePointFit(Findings):
    has_pointwise = False
    loo_obstacle = "a reading's likelihood rests on the missing values, which are not stored"

    def candidates(self) -> pd.DataFrame:
        """Each season's first day: the probability of a change there, and its shift if so."""
        return changes.candidates(self._shifts)

    @cached_property
    def change_graph(self) -> pm.Model:
        """The model of the change points, given this fit's levels."""
        network = self.model.network
        series, _ = changes.series_of(self.idata["posterior"].to_dataset(), network)
        given = series.periods, series.baseline_sd, self.model.priors
        return graph.build_changes(series.difference, series.covariance, *given)

    def plot_difference(self, *, ax: Axes | None = None) -> Figure:
        """Plot the difference with its steps, above the probability of a change at each date.

        Parameters
        ----------
        ax
            The axes on which to draw the difference alone. By default, a new figure has all
            the panels.

        Returns
        -------
        matplotlib.figure.Figure
        """
        tables = self.differences(), self.change_points()
        return plots.difference(*tables, self.model.network, self.candidates(), ax)

    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        """New transformed readings. They are large, so by default it keeps about 100 draws."""
        size, network = self.sampler.chains * self.sampler.draws, self.model.network
        idata, rng = self._thinned(thin or max(size // REPLICATES, 1)), self.rng(2)
        posterior, history = idata["posterior"].to_dataset(), network.calendar.history
        coords = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
        values = np.empty((*map(len, coords.values()), network.seen.sum()), np.float32)
        for at in np.ndindex(values.shape[:2]):
            one: dict[str, Any] = self.model.priors | {
                str(name): v.values[at] for name, v in posterior.items()
            }
            sigma = np.broadcast_to(one[SIGMA], len(network.areas))[network.area]
            errors = sigma * rng.standard_t(one[NU], network.y.shape)
            field = departures(errors, network.weights, one[RHO], one.get(GAMMA, ()), history)
            values[at] = (field + graph.mean_of(network, one))[network.seen]
        return attach(idata, "posterior_predictive", "value", values, {"reading": None})

    def model_results(self) -> dict[str, Any]:
        scalars = describe_draws(np.column_stack([self.draws(RHO), self.draws(NU)]), [RHO, NU])
        return super().model_results() | {
            "probability_of_change": float((self.draws("n_changes") > 0).mean()),
            **scalars.to_dict("index"),
            GAMMA: self._dependence()[1][0].tolist(),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"candidates": self.candidates()}

    @cached_property
    def _levels(self) -> np.ndarray:
        return changes.area_levels(self.idata["posterior"].to_dataset(), self.model.network)

    @cached_property
    def _shifts(self) -> pd.DataFrame:
        shift = self.idata["changes"]["shift"]
        return pd.DataFrame(np.concatenate(shift.to_numpy()), columns=shift["start"].values)

    def _change_points(self) -> pd.DataFrame:
        return changes.gathered(self._shifts, self.model.options.threshold)

    def _steps(self, differences: pd.DataFrame) -> dict[str, Any]:
        found = self.idata["changes"]
        baseline = found["baseline"].mean(["chain", "draw"]).to_series()
        steps = np.append(0, self._shifts.mean().cumsum())
        return {
            "seasonal": (baseline - baseline.mean())[differences.season.astype(str)].to_numpy(),
            "fitted": baseline.mean() + steps,
            "probability_odd": (found["odd"] != 0).mean(["chain", "draw"]).to_numpy(),
        }

    def _dependence(self) -> tuple[np.ndarray, np.ndarray]:
        n = len(self.model.network.areas)
        gamma = self.draws(GAMMA).mean(axis=0) if self.model.options.order else np.empty(0)
        return np.full(n, self.draws(RHO).mean()), np.tile(gamma, (n, 1))
