"""A fitted model of the differences: the mismatch, the bias, and which length is the best."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.pointwise import attach
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, check_prob, describe_draws
from envbayes.inference.reporting.report import Report
from envbayes.models.colocation import narrative, plots
from envbayes.models.colocation.data.pairs import CELL, single_zones, whole_column
from envbayes.models.colocation.options import BIAS, EFFECT, EXPONENT, GROUND_SCALE, MISMATCH, SCALE
from envbayes.models.colocation.prediction import pointwise
from envbayes.models.colocation.prediction.mismatch import ErrorDraws, mean_squares, mismatch_table
from envbayes.models.colocation.results import checks
from envbayes.models.colocation.results.result import ColocationResult, nested
from envbayes.models.colocation.sampler.estimator import ColocationModel
from envbayes.models.colocation.sampler.likelihood import Likelihood


class ColocationFit(ColocationResult, Fit[ColocationModel]):
    """The posterior, beside the paper's statistics.

    Examples
    --------
    >>> fit = eb.Colocation(pairs).fit(seed=1)
    >>> fit.mismatch(prob=0.9)
    """

    def mismatch(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """The mismatch variance, by station, zone and length.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            Its `mean`, `sd`, `lower` and `upper`, and `probability_least_mismatch`: that this
            length has the least. `model_rmse`, with its interval, adds the bias and both
            instruments' errors. `probability_best` is that this length has the least of that.
        """
        if check_prob(prob) == DEFAULT_PROB:
            return self._mismatch.reset_index()
        return self._build_mismatch(prob).reset_index()

    def bias(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """The bias of the satellite less the ground, in the data's units.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            The `mean`, `sd`, `lower` and `upper` for each station and zone with values.
        """
        pairs = self.model.data.pairs
        cells = pd.MultiIndex.from_product([pairs.stations, pairs.zones], names=CELL)
        draws = self.draws(BIAS)
        table = describe_draws(draws.reshape(len(draws), -1), prob=prob).set_axis(cells)
        return table[cells.isin(self._statistics.index.droplevel("smoothing"))].reset_index()

    def best(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """The best length for each station and zone, by three rules.

        Parameters
        ----------
        prob
            The probability of the RMSE's interval.

        Returns
        -------
        pandas.DataFrame
            `smoothing` has the least RMSE in the data. `model_best` is the most probable to have
            the least expected error, and `model_least_mismatch` the least mismatch. Each of those
            two comes with its probability.
        """
        mismatch = self.mismatch()
        table = super().best(prob)
        for rule in ("best", "least_mismatch"):
            column = f"probability_{rule}"
            most_probable = mismatch.groupby(CELL)[column].idxmax()
            rows = mismatch.loc[most_probable, [*CELL, "smoothing", column]]
            table = table.merge(rows.rename(columns={"smoothing": f"model_{rule}"}), on=CELL)
        return table

    def plot_mismatch(self, *, prob: float = DEFAULT_PROB) -> Figure:
        """Draw the mismatch's sd against length.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each zone, and a line for each station.
        """
        table = single_zones(self.mismatch(prob)).copy()
        table[["mean", "lower", "upper"]] **= 0.5
        return plots.by_length(table, "mean", self._with_units("Mismatch sd"))

    def plot_best(self) -> Figure:
        """Draw the probability that each length gives the least expected error.

        Returns
        -------
        matplotlib.figure.Figure
            A grid of stations and lengths for each zone, and one for the whole column.
        """
        return plots.probabilities(self.mismatch())

    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        """Draw replicates of each profile's RMSE at each length.

        Parameters
        ----------
        thin
            Use every `thin`-th draw. The result is then a copy, and `idata` is left alone.

        Returns
        -------
        xarray.DataTree
            `idata`, with the group `posterior_predictive`.
        """
        data, rng = self.model.data, self.rng()
        values = [pointwise.replicate_rmse(data, draw, rng) for draw in self._each_draw(thin)]
        axes = self.idata["observed_data"].indexes
        return attach(self._thinned(thin), "posterior_predictive", pointwise.OBSERVED, values, axes)

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        """Work out each whole profile's log-likelihood, for ArviZ's `loo`.

        The profile's level and tilt are integrated out, so that LOO predicts a new profile.

        Parameters
        ----------
        thin
            Use every `thin`-th draw. The result is then a copy, and `idata` is left alone.

        Returns
        -------
        xarray.DataTree
            `idata`, with the group `log_likelihood`.
        """
        data, priors = self.model.data, self.model.priors
        marginal = pointwise.MarginalLikelihood(data, priors, self.draws(EFFECT), self.rng())
        values = [marginal(draw) for draw in self._each_draw(thin)]
        axes = {"overpass": data.pairs.overpass_labels()}
        return attach(self._thinned(thin), "log_likelihood", "profile", values, axes)

    def loo_draws(self) -> int:
        return 400

    def loo_conditions(self) -> dict[str, np.ndarray]:
        # Zones only rotate the values, so fits that cut them apart differently still compare.
        bands = self.model.data.bands
        n_values = np.bincount(bands.overpass, bands.count.sum(axis=1))
        return super().loo_conditions() | {"values that the model uses": n_values}

    def joint_log_likelihood(self, thin: int | None, stage: int) -> pd.Series:
        data = self.model.data
        likelihood = Likelihood(data.bands, data.effects, self.model.priors)
        values = [pointwise.joint(likelihood, data.bands, x) for x in self._each_draw(thin)]
        return pd.Series(values, self._draw_numbers(thin))

    def headline_draws(self) -> dict[str, pd.Series]:
        """Each station's least RMSE over the whole column, and the length that gives it."""
        pairs, results = self.model.data.pairs, {}
        _, squares = mean_squares(self.model.data, self._error_draws())
        for number, station in enumerate(pairs.stations[: plots.MAX_STATIONS]):
            by_length = np.nan_to_num(squares[:, number, -1], nan=np.inf)
            results[f"least_rmse[{station}]"] = pd.Series(np.sqrt(by_length.min(axis=1)))
            best = np.asarray(pairs.lengths)[by_length.argmin(axis=1)]
            results[f"best_length[{station}]"] = pd.Series(best)
        return results

    def model_checks(self) -> list[Check]:
        return [
            *super().model_checks(),
            checks.agreement(self._statistics, self._mismatch),
            checks.stated_uncertainty(self.model.data.pairs),
        ]

    def headline(self) -> dict[str, Any]:
        best = whole_column(self.best())[: plots.MAX_STATIONS]
        return {f"model_best[{row.station}]": row.model_best for row in best.itertuples()}

    def model_results(self) -> dict[str, Any]:
        results = super().model_results()
        table, best = self.mismatch(), whole_column(self.best())
        for column in ("mean", "probability_best", "probability_least_mismatch"):
            key = MISMATCH if column == "mean" else column
            results[key] = nested(whole_column(table), ["station", "smoothing"], column)
            results[f"{key}_by_zone"] = nested(single_zones(table), [*CELL, "smoothing"], column)
        for column in ("model_best", "model_least_mismatch"):
            results[column] = nested(best, ["station"], column)
        results[BIAS] = nested(self.bias(), CELL, "mean")
        for name in (SCALE, GROUND_SCALE, EXPONENT):
            if name in self.model.priors:
                results[name] = self.parameters().loc[name].drop("prior").to_dict()
        return results

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"mismatch": self.mismatch(), "bias": self.bias()}

    def build_report(self) -> Report:
        several_lengths = len(self.model.data.pairs.lengths) > 1
        parameters = self.parameters()
        return narrative.posterior_report(
            super().build_report(),
            best=self.best(),
            bias=self.bias(),
            estimates=parameters[parameters.index.isin(list(self.idata["posterior"]))],
            mismatch_figure=self.plot_mismatch(),
            best_figure=self.plot_best() if several_lengths else None,
        )

    @cached_property
    def _mismatch(self) -> pd.DataFrame:
        return self._build_mismatch(DEFAULT_PROB)

    def _build_mismatch(self, prob: float) -> pd.DataFrame:
        table = mismatch_table(self.model.data, self._error_draws(), prob)
        return table.loc[self._statistics.index]

    def _error_draws(self) -> ErrorDraws:
        scales = (
            self.draws(name) if name in self.model.priors else np.ones(self._n_draws)
            for name in (SCALE, GROUND_SCALE)
        )
        return ErrorDraws(self.draws(MISMATCH), self.draws(BIAS), *scales)

    def _each_draw(self, thin: int | None) -> Iterator[pointwise.Draw]:
        draws = {EFFECT: self.draws(EFFECT)}
        for name in self.model.priors:
            values = self.draws(name)
            if values.ndim == 1:  # a fixed array comes as one number for each draw
                shape = [len(self.model.coords[dim]) for dim in self.model.dims_of(name)]
                values = np.multiply.outer(values, np.ones(shape))
            draws[name] = values
        for number in self._draw_numbers(thin):
            yield {name: values[number] for name, values in draws.items()}
