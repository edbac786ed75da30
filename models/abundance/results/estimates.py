"""What an abundance fit estimates: its cells, totals, effects and replicates."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.tables.frames import as_table
from envbayes.data.tables.tables import Table
from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.pointwise import attach
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, check_prob, describe_draws
from envbayes.models.abundance.prediction.criticism import Replicates
from envbayes.models.abundance.prediction.draws import Draws, draw_detection
from envbayes.models.abundance.prediction.effects import effect_curves
from envbayes.models.abundance.prediction.maps import MapDesign, find_cells, fitted_map, new_map
from envbayes.models.abundance.prediction.predictor import Predictor, per_area
from envbayes.models.abundance.prediction.totals import Prediction
from envbayes.models.abundance.sampler.estimators import AbundanceModel

CELLS_RNG, REPLICATES_RNG, CHECKS_RNG, DETECTION_RNG = 1, 2, 3, 4  # purposes of `rng`


class AbundanceEstimates(Fit[AbundanceModel]):
    """The tables and draws of `AbundanceFit`, which adds the figures, checks and report."""

    @property
    def prediction(self) -> Prediction:
        """The prediction for the fitted map. It is worked out once, and saved with the fit."""
        data, saved = self.model.data, self.idata["prediction"].to_dataset()
        if "density" not in saved and not data.presence:  # before format 8
            area = data.cells.area[data.cells.in_file_order]
            saved["density"] = "cell", per_area(saved["expected"].to_numpy(), area)
        return Prediction(saved)

    @property
    def weights(self) -> np.ndarray:
        """The (weight, draw) draws of the coefficients, then any smooth, time and Moran weights."""
        return self._draws.weights[""]

    def cells(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Summarise each cell's abundance, or its probability of presence.

        Parameters
        ----------
        prob
            The probability of the intervals. The default's are stored. Any other takes a further
            pass over the same draws.

        Returns
        -------
        pandas.DataFrame
            By any time, and by cell: `mean`, `sd`, `lower`, `median` and `upper`; `expected`, which
            ignores the cell's count, and that for a unit of area as `density`; `inside_hull` and
            the hull's ratios; `surveyed`; and the `baseline`.
        """
        return self._prediction_with(prob).cells()

    def totals(
        self, regions: Mapping[str, Iterable[object]] | None = None, prob: float = DEFAULT_PROB
    ) -> pd.DataFrame:
        """Summarise the map's total and each region's, in all and on either side of the hull.

        Parameters
        ----------
        regions
            Named sets of cells' ids, in place of the table's regions. They may overlap.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            As for `Prediction.totals`.

        Raises
        ------
        InputError
            If an id is not that of a fitted cell.

        Examples
        --------
        >>> fit.totals({"reserve": [101, 102, 131]}).loc["reserve"]
        """
        check_prob(prob)
        if regions is None:
            return self._totals.copy() if prob == DEFAULT_PROB else self.prediction.totals(prob)
        cells = self.model.data.cells
        indices = {name: np.unique(find_cells(cells, ids, name)) for name, ids in regions.items()}
        return self._predictor().predict(indices).totals(prob)

    def cell_draws(self) -> Iterator[xr.DataArray]:
        """Give the draws that the totals add up, a chunk of cells at a time.

        Yields
        ------
        xarray.DataArray
            With the dims (chain, draw, cell). With times, each chunk has one as its `time`.
        """
        ids, times = self.model.data.cells.ids, self.model.data.survey.times
        predictor = self._predictor()
        for chunk in predictor.stream():
            draws = predictor.draws.label(chunk.abundance, ("cell",))
            if times:
                draws = draws.assign_coords(time=times[chunk.time])
            yield draws.assign_coords(cell=ids[chunk.rows]).rename("abundance")

    def predict(self, cells: pd.DataFrame | Table, prob: float = DEFAULT_PROB) -> Prediction:
        """Predict other cells, or other covariates, with none of the cells surveyed.

        Parameters
        ----------
        cells
            A row for each, with the covariates. They need an area if the fit had one, positions
            under a Matérn field, and fitted ids under "rsr". They are predicted at every time,
            unless they have a column of times. If the fitted cells had an effort, any here gives
            the `expected_count` of that survey.
        prob
            The probability of the cells' intervals. The result's `totals` takes its own.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> fit.predict(cells.assign(ice=cells.ice / 2)).totals()
        """
        table, _ = as_table(cells, "cells")
        return self._predictor(new_map(self._draws, table)).predict(prob=prob)

    def coefficients(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Summarise the formula's coefficients.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            Each term's `mean`, `sd`, `lower` and `upper`, on the scale of the link. Those of a
            delta-gamma's presence follow, with names that start `presence_`.
        """
        names = self.model.data.terms.names
        tables = [
            describe_draws(weights[: len(names)].T, [prefix + name for name in names], prob)
            for prefix, weights in self._draws.weights.items()
        ]
        return pd.concat(tables).rename_axis("term")

    def effects(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Trace the expected response in a typical cell, as each covariate runs over its range.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            For each `covariate` and `value`: the `median`, `lower` and `upper`, and whether the
            survey `sampled` that far.
        """
        if check_prob(prob) == DEFAULT_PROB:
            return self._effects.copy()
        return effect_curves(self._draws, self.model.resolved_options.formula, prob)

    def rootogram(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Tabulate how often the survey had each count, beside replicates from the posterior.

        Parameters
        ----------
        prob
            The probability of the replicates' intervals.

        Returns
        -------
        pandas.DataFrame
            For each bin of counts from `first` to `last`: the cells `observed`, and the
            replicates' `expected`, `lower` and `upper`.
        """
        return self._replicates.frequencies(prob)

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        """Work out each surveyed cell's or point's log-likelihood, for ArviZ's `loo`.

        Its noise is integrated out, so that LOO predicts one that was not seen.

        Parameters
        ----------
        thin
            Use every `thin`-th draw. The result is then a copy, and `idata` is left alone.

        Returns
        -------
        xarray.DataTree
            `idata`, with the group `log_likelihood`.
        """
        data, draws = self.model.data, self._draws.thinned(thin)
        values = np.empty((len(draws), len(data.survey)), np.float32)
        for chunk, predictor, params in draws.at_survey():
            observed = data.survey.response[chunk, None]
            values[:, chunk] = data.family.log_density(observed, predictor, params).T
        return self._attach("log_likelihood", values, thin)

    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        """Draw the survey's responses again, with new noise, for ArviZ's `plot_ppc_*`.

        Parameters
        ----------
        thin
            Use every `thin`-th draw. The result is then a copy, and `idata` is left alone.

        Returns
        -------
        xarray.DataTree
            `idata`, with the group `posterior_predictive`.
        """
        data, draws, rng = self.model.data, self._draws.thinned(thin), self.rng(REPLICATES_RNG)
        values = np.empty(
            (len(draws), len(data.survey)), np.int64 if data.family.discrete else float
        )
        for chunk, predictor, params in draws.at_survey():
            values[:, chunk] = data.family.draw(predictor, params, rng).T
        return self._attach("posterior_predictive", values, thin)

    def finish(self, progressbar: bool) -> None:
        self.idata["prediction"] = self._predictor().predict(progressbar=progressbar).data

    @cached_property
    def _draws(self) -> Draws:
        data, posterior = self.model.data, self.idata["posterior"]
        size = posterior.sizes["chain"] * posterior.sizes["draw"]
        return Draws(
            data=data,
            prepared=self.model.prepared,
            values={name: self.draws(name) for name in {*self.model.priors, *posterior.data_vars}},
            detection=draw_detection(
                data.detection, data.detection_se, size, self.rng(DETECTION_RNG)
            ),
            coords={dim: posterior[dim].to_numpy() for dim in ("chain", "draw")},
        )

    @cached_property
    def _totals(self) -> pd.DataFrame:
        return self.prediction.totals()

    @cached_property
    def _effects(self) -> pd.DataFrame:
        return effect_curves(self._draws, self.model.resolved_options.formula, DEFAULT_PROB)

    @cached_property
    def _replicates(self) -> Replicates:
        return Replicates(self._draws, self.rng(CHECKS_RNG))

    def _predictor(self, target: MapDesign | None = None) -> Predictor:
        """A predictor of some cells: by default, the fitted ones."""
        if target is None:
            target = fitted_map(self.model.data)
        hull_method = self.model.resolved_options.hull
        return Predictor(self._draws, target, hull_method, partial(self.rng, CELLS_RNG))

    def _prediction_with(self, prob: float) -> Prediction:
        """The fitted map's prediction, with cells' intervals of this probability."""
        if check_prob(prob) == DEFAULT_PROB:
            return self.prediction
        return self._predictor().predict({}, prob)

    def _attach(self, group: str, values: np.ndarray, thin: int | None) -> xr.DataTree:
        """Add (draw, point) values to `idata`, or to a thinned copy of it."""
        survey = self.model.data.survey
        coords = {survey.unit: survey.ids}
        return attach(self._thinned(thin), group, survey.variable, values, coords)
