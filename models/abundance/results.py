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

from envbayes.data.core.errors import InputError, listing
from envbayes.data.tables.cells import as_text
from envbayes.data.tables.frames import as_table
from envbayes.data.tables.tables import Table
from envbayes.inference.core.fit import Fit
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.pointwise import attach
from envbayes.inference.diagnostics.summary import describe_draws
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.report import Report
from envbayes.models.abundance import narrative, plots
from envbayes.models.abundance.data.cells import Cells
from envbayes.models.abundance.options import NOISE, noise_params
from envbayes.models.abundance.prediction import criticism, effects
from envbayes.models.abundance.prediction.predictor import (
    EVERYWHERE,
    MAX_SHARE,
    Prediction,
    Predictor,
    chunks,
)

if TYPE_CHECKING:
    from envbayes.models.abundance.model import Abundance  # noqa: F401


LOO_NUMBERS = 5_000_000


class AbundanceFit(Fit["Abundance"]):
    @property
    def prediction(self) -> Prediction:
        """For the fitted map. It is worked out once, and saved with the fit."""
        return Prediction(self.idata["prediction"].to_dataset())

    def cells(self) -> pd.DataFrame:
        """Each cell's abundance or chance of presence with its 95% interval and hull ratios."""
        return self.prediction.cells()

    def totals(self, regions: Mapping[str, Iterable[Any]] | None = None) -> pd.DataFrame:
        """The map's total and each region's, in all and on either side of the hull.

        `regions` names sets of cells by their ids, in place of the table's own. They may overlap.
        """
        if regions is None:
            return self._totals.copy()
        numbers = {name: np.unique(self._numbers(ids, name)) for name, ids in regions.items()}
        return self._predictor.predict(numbers).totals()

    def cell_draws(self) -> Iterator[xr.DataArray]:
        """The (chain, draw, cell) draws that the totals add up, a chunk of cells at a time."""
        for at, _, _, animals, _ in self._predictor.stream():
            yield self._labelled(animals, self.model.cells.ids[at], self.idata).rename("abundance")

    def predict(self, cells: pd.DataFrame | Table) -> Prediction:
        """For other cells, or other covariates, with none of them surveyed.

        They need an area if the fit had one. Any effort gives the `expected_count` of that survey.
        """
        model, table = self.model, as_table(cells, "cells")[0]
        needed = {"area", *(["cell"] if model.neighbours else [])}
        roles = {
            role: name
            for role, name in model.cells.roles.items()
            if role in needed
            or (role in ("cell", "region", "effort", "surveyed_area") and table.has(name))
        }
        new = Cells(table, roles, model.columns, model.cells.levels)
        fixed, offset = model.terms.formula(new.frame, new.source)
        if model.neighbours and "cell" not in roles and len(new) != len(model.cells):
            raise InputError("cells: with a spatial effect and no ids, give every row, in order.")
        places = self._numbers(new.ids, "the spatial effect") if model.neighbours else None

        def design(at: slice) -> np.ndarray:
            own = model.terms.covariates(new.frame.iloc[at], fixed[at])
            return (
                own
                if places is None
                else np.hstack([own, model.prepared["basis"].values[places[at]]])
            )

        return Predictor(self, new, design, offset).predict(new.regions)

    def coefficients(self) -> pd.DataFrame:
        """The formula's terms: mean, sd and 95% interval."""
        names = self.model.terms.names
        return describe_draws(self.weights[: len(names)].T, names).rename_axis("term")

    def effects(self) -> pd.DataFrame:
        """The expected result in a typical cell as each covariate runs over the map's range."""
        return self._effects.copy()

    def rootogram(self) -> pd.DataFrame:
        """How many surveyed cells had each count, beside replicates from the posterior."""
        return self._replicates.frequencies()

    def plot(self) -> Figure:
        """Draw the main figure: the maps or, if the cells have no positions, the total.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.plot_map() if self.model.cells.axes else self.plot_totals()

    def plot_map(self, *, ax: Axes | None = None) -> Figure:
        """Map the abundance, its uncertainty, the hull, and the survey itself.

        Parameters
        ----------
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
        return plots.maps(self.model.cells, self.cells(), self.model.presence, ax)

    def plot_effects(self) -> Chart:
        """Plot the expected response along each covariate, with the survey's range marked.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.effects(self._effects, self.model.cells, self.model.presence)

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
        return plots.totals(self.prediction, self.model.presence, ax)

    def plot_rootogram(self, *, ax: Axes | None = None) -> Figure:
        """Plot the surveyed counts' frequencies against those of replicates.

        For presence, where there are only two counts, a calibration plot takes its place.

        Parameters
        ----------
        ax
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if self.model.presence:
            return plots.calibration(self._replicates.calibration(), ax)
        return plots.rootogram(self.rootogram(), ax)

    def log_likelihood(self, thin: int | None = None) -> xr.DataTree:
        """With each cell's noise integrated out, so that LOO predicts an unseen cell."""
        density = self.model.family.log_density
        return self._pointwise("log_likelihood", thin, density, np.float32)

    def posterior_predictive(self, thin: int | None = None) -> xr.DataTree:
        """New counts in the surveyed cells, with new noise."""
        replicate = partial(self.model.family.draw, rng=self.rng(2))
        return self._pointwise(
            "posterior_predictive", thin, lambda _, *rest: replicate(*rest), np.int64
        )

    @cached_property
    def weights(self) -> np.ndarray:
        """(weight, draw), in the order of the design's columns."""
        model = self.model
        names = dict.fromkeys(block.variable for block in model.terms.blocks(model.prepared))
        parts = [self.draws(name).T for name in names]
        parts[0] = np.broadcast_to(parts[0], (len(model.terms.names), parts[0].shape[-1]))
        return np.vstack(parts).astype(float)

    @cached_property
    def noise(self) -> np.ndarray:
        """Each draw's noise precision. A family that has none ignores it."""
        noisy = self.model.family.parameters
        return self.draws(NOISE).astype(float) if noisy else np.ones(self.weights.shape[1])

    def survey_predictors(self, draws: Any) -> Iterator[tuple[slice, np.ndarray]]:
        """The log of each count's area times its density, for some draws, by the chunk."""
        model, weights = self.model, self.weights[:, draws]
        seen = model.cells.surveyed
        offset = model.terms.offset[seen] + np.log(model.cells.exposure)
        for at in chunks(len(seen), weights.shape[1]):
            yield at, model.terms.design(model.prepared, seen[at]) @ weights + offset[at, None]

    def finish(self, progressbar: bool) -> None:
        self.idata["prediction"] = self._predictor.predict(
            self.model.cells.regions, progressbar
        ).data

    def model_checks(self) -> list[Check]:
        shares, outside = self.prediction.share_outside, self._outside
        detail = (
            f"{shares.iloc[0]:.0%} of the total comes from the {outside:,} cells outside the hull, "
            f"where the model extrapolates; it should be at most {MAX_SHARE:.0%}."
        )
        advice = "Quote the total inside the hull too, simplify the model, or survey those cells."
        hull = Check("extrapolation", bool(shares.iloc[0] <= MAX_SHARE), detail, advice)
        return [hull] if self.model.presence else [hull, *self._replicates.checks()]

    def headline(self) -> dict[str, Any]:
        total = self._totals.loc[EVERYWHERE, "total"]
        numbers = {f"total_{name}": float(total[name]) for name in ("q05", "q50", "q95")}
        return numbers | {"cells_outside_hull": self._outside}

    def loo_draws(self) -> int:
        """A few large counts weigh heavily on a spatial effect, so more draws are worth having."""
        return max(super().loo_draws(), LOO_NUMBERS // len(self.model.cells.surveyed))

    def loo_conditions(self) -> dict[str, np.ndarray]:
        return super().loo_conditions() | {"kind of response": np.array([self.model.presence])}

    def model_results(self) -> dict[str, Any]:
        table, shares, model = self._totals, self.prediction.share_outside, self.model
        keys = {
            "total": "total",
            "inside_hull": "total_inside_hull",
            "outside_hull": "total_outside_hull",
        }
        rows = table.to_dict("index")
        by_region = {
            region: {key: rows[region, part] for part, key in keys.items()}
            | {"share_outside_hull": float(share)}
            for region, share in shares.items()
        }
        return by_region.pop(EVERYWHERE) | {
            "cells_outside_hull": self._outside,
            "n_cells": len(model.cells),
            "n_surveyed": len(model.cells.surveyed),
            "n_vectors": model.prepared.sizes.get("vector", 0),
            "coefficients": self.coefficients().to_dict("index"),
            "regions": by_region,
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "cells": self.cells(),
            "totals": self._totals,
            "coefficients": self.coefficients(),
        }
        extra = {"effects": self._effects} if self.model.columns else {}
        return {name: table.reset_index() for name, table in tables.items()} | extra

    def build_report(self) -> Report:
        return narrative.report(self)

    @property
    def _predictor(self) -> Predictor:
        model = self.model
        design = partial(model.terms.design, model.prepared)
        return Predictor(self, model.cells, design, model.terms.offset)

    @property
    def _outside(self) -> int:
        return int((~self.prediction.data["inside_hull"]).sum())

    @cached_property
    def _totals(self) -> pd.DataFrame:
        return self.prediction.totals()

    @cached_property
    def _effects(self) -> pd.DataFrame:
        return effects.curves(self)

    @cached_property
    def _replicates(self) -> criticism.Replicates:
        return criticism.Replicates(self)

    def _numbers(self, ids: Iterable[Any], owner: str) -> np.ndarray:
        names = np.array([as_text(one) for one in ids], str)
        numbers = pd.Index(self.model.cells.ids).get_indexer(names)
        if len(unknown := names[numbers < 0]):
            raise InputError(f"{owner}: {listing(unknown)} are not fitted cells. Correct the ids.")
        return numbers

    def _labelled(self, values: np.ndarray, ids: np.ndarray, idata: xr.DataTree) -> xr.DataArray:
        coords = {name: idata["posterior"][name].to_numpy() for name in ("chain", "draw")}
        shape = *map(len, coords.values()), len(ids)
        return xr.DataArray(values.T.reshape(shape), coords | {"cell": ids}, (*coords, "cell"))

    def _pointwise(self, group: str, thin: int | None, function: Any, kind: type) -> xr.DataTree:
        idata, cells = self._thinned(thin), self.model.cells
        draws = self._draw_numbers(thin)
        counts = cells.count[cells.surveyed, None]
        values: np.ndarray = np.empty((len(draws), len(counts)), kind).T
        for at, predictor in self.survey_predictors(draws):
            values[at] = function(
                counts[at], predictor, noise_params(self.model.family, self.noise[draws])
            )
        return attach(idata, group, "count", values.T, {"cell": cells.ids[cells.surveyed]})
