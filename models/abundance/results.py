"""A fitted abundance model: its map, totals, effects and checks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from envbayes.data.tables.frames import as_table
from envbayes.data.tables.tables import Table
from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.pointwise import attach
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, check_prob, describe_draws
from envbayes.inference.reporting.report import Report
from envbayes.models.abundance import narrative, plots
from envbayes.models.abundance.options import NOISE
from envbayes.models.abundance.prediction.criticism import Replicates
from envbayes.models.abundance.prediction.draws import Draws
from envbayes.models.abundance.prediction.effects import effect_curves
from envbayes.models.abundance.prediction.predictor import (
    MapDesign,
    Predictor,
    find_cells,
    fitted_map,
    new_map,
)
from envbayes.models.abundance.prediction.totals import EVERYWHERE, MAX_SHARE_OUTSIDE, Prediction

if TYPE_CHECKING:
    from envbayes.models.abundance.model import Abundance  # noqa: F401

LOO_VALUES = 5_000_000  # draws times surveyed cells, in a comparison
CELLS_RNG, REPLICATES_RNG, CHECKS_RNG = 1, 2, 3  # purposes of `rng`
RESULT_KEYS = {
    "total": "total",
    "inside_hull": "total_inside_hull",
    "outside_hull": "total_outside_hull",
}


class AbundanceFit(Fit["Abundance"]):
    """The posterior of an `Abundance` model, with its map and totals.

    Examples
    --------
    >>> fit = eb.Abundance(cells, formula="depth + ice").fit(seed=1)
    >>> fit.totals(prob=0.9).loc["all cells"]
    >>> fit.plot_map()
    """

    @property
    def prediction(self) -> Prediction:
        """The prediction for the fitted map. It is worked out once, and saved with the fit."""
        return Prediction(self.idata["prediction"].to_dataset())

    @cached_property
    def weights(self) -> np.ndarray:
        """The (weight, draw) draws of the coefficients, then the smooths' and spatial weights."""
        terms = self.model.data.terms
        names = dict.fromkeys(block.variable for block in terms.blocks(self.model.prepared))
        coefficients, *others = (self.draws(name).T for name in names)
        # Coefficients that are fixed have one value for all the terms.
        coefficients = np.broadcast_to(coefficients, (len(terms.names), coefficients.shape[-1]))
        return np.vstack([coefficients, *others]).astype(float)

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
            By cell: `mean`, `sd`, `lower`, `median` and `upper`; `expected`, which ignores the
            cell's count; `inside_hull` and the hull's ratios; `surveyed`; and the `baseline`.
        """
        if check_prob(prob) == DEFAULT_PROB:
            return self.prediction.cells()
        return self._predictor().predict({}, prob).cells()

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
            With the dims (chain, draw, cell).
        """
        ids = self.model.data.cells.ids
        for chunk in self._predictor().stream():
            draws = self._draws.label(chunk.abundance, ("cell",))
            yield draws.assign_coords(cell=ids[chunk.rows]).rename("abundance")

    def predict(self, cells: pd.DataFrame | Table, prob: float = DEFAULT_PROB) -> Prediction:
        """Predict other cells, or other covariates, with none of the cells surveyed.

        Parameters
        ----------
        cells
            A row for each, with the covariates. They need an area if the fit had one, and fitted
            ids under a spatial effect. Any effort gives the `expected_count` of that survey.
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
            Each term's `mean`, `sd`, `lower` and `upper`, on the scale of the link.
        """
        names = self.model.data.terms.names
        return describe_draws(self.weights[: len(names)].T, names, prob).rename_axis("term")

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
        """Tabulate how many surveyed cells had each count, beside replicates from the posterior.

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

    def plot(self, *, prob: float = DEFAULT_PROB) -> Figure:
        """Draw the main figure: the maps or, if the cells have no positions, the total.

        Parameters
        ----------
        prob
            As for `plot_map`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if self.model.data.cells.positions:
            return self.plot_map(prob=prob)
        return self.plot_totals()

    def plot_map(self, *, prob: float = DEFAULT_PROB, ax: Axes | None = None) -> Figure:
        """Map the abundance, its uncertainty, the hull, and the survey itself.

        Parameters
        ----------
        prob
            The probability of the interval whose width is mapped.
        ax
            The axes on which to draw the abundance alone. By default, a new figure has every panel.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If the cells have no positions.
        """
        data = self.model.data
        return plots.maps(data.cells, self.cells(prob), data.presence, prob, ax)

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
        data = self.model.data
        return plots.effects(self.effects(prob), data.cells, data.presence, prob)

    def plot_totals(self, *, ax: Axes | None = None) -> Figure:
        """Plot the posterior of the total, over all cells and inside the hull.

        Parameters
        ----------
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.totals(self.prediction, self.model.data.presence, ax)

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
        return plots.predictive_check(self._replicates, self.model.data.presence, prob, ax)

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        """Work out each surveyed cell's log-likelihood, for ArviZ's `loo`.

        The cell's noise is integrated out, so that LOO predicts a cell that was not seen.

        Parameters
        ----------
        thin
            Use every `thin`-th draw. The result is then a copy, and `idata` is left alone.

        Returns
        -------
        xarray.DataTree
            `idata`, with the group `log_likelihood`.
        """
        cells, family = self.model.data.cells, self.model.data.family
        index = self._draw_numbers(thin)
        counts, params = cells.count[cells.surveyed, None], self._draws.params(index)
        values = np.empty((len(index), len(counts)), np.float32)
        for chunk, predictor in self._draws.survey_predictors(index):
            values[:, chunk] = family.log_density(counts[chunk], predictor, params).T
        return self._attach("log_likelihood", values, thin)

    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        """Draw new counts in the surveyed cells, with new noise, for ArviZ's `plot_ppc_*`.

        Parameters
        ----------
        thin
            Use every `thin`-th draw. The result is then a copy, and `idata` is left alone.

        Returns
        -------
        xarray.DataTree
            `idata`, with the group `posterior_predictive`.
        """
        cells, family = self.model.data.cells, self.model.data.family
        index = self._draw_numbers(thin)
        params, rng = self._draws.params(index), self.rng(REPLICATES_RNG)
        values = np.empty((len(index), len(cells.surveyed)), np.int64)
        for chunk, predictor in self._draws.survey_predictors(index):
            values[:, chunk] = family.draw(predictor, params, rng).T
        return self._attach("posterior_predictive", values, thin)

    def finish(self, progressbar: bool) -> None:
        self.idata["prediction"] = self._predictor().predict(progressbar=progressbar).data

    def model_checks(self) -> list[Check]:
        share = self.prediction.share_outside.iloc[0]
        extrapolation = Check(
            "extrapolation",
            bool(share <= MAX_SHARE_OUTSIDE),
            f"{share:.0%} of the total comes from the {self._n_outside:,} cells outside the hull, "
            f"where the model extrapolates; it should be at most {MAX_SHARE_OUTSIDE:.0%}.",
            "Quote the total inside the hull too, simplify the model, or survey those cells.",
        )
        if self.model.data.presence:
            return [extrapolation]
        return [extrapolation, *self._replicates.checks()]

    def headline(self) -> dict[str, Any]:
        total = self._totals.loc[EVERYWHERE, "total"]
        quantiles = {f"total_{name}": float(total[name]) for name in ("q05", "q50", "q95")}
        return quantiles | {"cells_outside_hull": self._n_outside}

    def loo_draws(self) -> int:
        # A few large counts weigh heavily on a spatial effect, so more draws are worth having.
        return max(super().loo_draws(), LOO_VALUES // len(self.model.data.cells.surveyed))

    def loo_conditions(self) -> dict[str, np.ndarray]:
        response = {"kind of response": np.array([self.model.data.presence])}
        return super().loo_conditions() | response

    def model_results(self) -> dict[str, Any]:
        cells, rows = self.model.data.cells, self._totals.to_dict("index")
        by_region = {}
        for region, share in self.prediction.share_outside.items():
            totals = {key: rows[region, part] for part, key in RESULT_KEYS.items()}
            by_region[region] = totals | {"share_outside_hull": float(share)}
        whole_map = by_region.pop(EVERYWHERE)
        return whole_map | {
            "cells_outside_hull": self._n_outside,
            "n_cells": len(cells),
            "n_surveyed": len(cells.surveyed),
            "n_vectors": self.model.prepared.sizes.get("vector", 0),
            "coefficients": self.coefficients().to_dict("index"),
            "regions": by_region,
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
        return narrative.build_report(
            self.model.data,
            self.model.prepared,
            self.model.resolved_options,
            prediction=self.prediction,
            coefficients=self.coefficients(),
            effects=self._effects,
            replicates=self._replicates,
        )

    @cached_property
    def _draws(self) -> Draws:
        data, posterior = self.model.data, self.idata["posterior"]
        if data.family.parameters:
            noise_precision = self.draws(NOISE).astype(float)
        else:
            noise_precision = np.ones(self.weights.shape[1])
        return Draws(
            data=data,
            prepared=self.model.prepared,
            weights=self.weights,
            noise_precision=noise_precision,
            coords={dim: posterior[dim].to_numpy() for dim in ("chain", "draw")},
        )

    @property
    def _n_outside(self) -> int:
        return int((~self.prediction.data["inside_hull"]).sum())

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
            target = fitted_map(self._draws)
        hull_method = self.model.resolved_options.hull
        return Predictor(self._draws, target, hull_method, partial(self.rng, CELLS_RNG))

    def _attach(self, group: str, values: np.ndarray, thin: int | None) -> xr.DataTree:
        """Add (draw, surveyed cell) values to `idata`, or to a thinned copy of it."""
        cells = self.model.data.cells
        coords = {"cell": cells.ids[cells.surveyed]}
        return attach(self._thinned(thin), group, "count", values, coords)
