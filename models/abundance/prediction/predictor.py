"""Posterior prediction, a chunk of cells at a time, so that no (cell, draw) array is ever whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from envbayes.inference.diagnostics.hull import METHODS, SLACK, prediction_variance
from envbayes.inference.jobs.progress import tracked
from envbayes.models.abundance.data.cells import Cells
from envbayes.models.abundance.options import noise_params
from envbayes.models.abundance.prediction.baseline import expansion
from envbayes.models.abundance.prediction.completion import complete

if TYPE_CHECKING:
    from envbayes.models.abundance.results import AbundanceFit

CHUNK = 1_000_000  # numbers
MAX_SHARE = 0.1  # of a total, that may come from outside the hull without a warning
PARTS = ("total", "inside_hull", "outside_hull")
QUANTILES = {"lower": 0.025, "q05": 0.05, "q50": 0.5, "q95": 0.95, "upper": 0.975}
EVERYWHERE = "all cells"


@dataclass(frozen=True)
class Prediction:
    """Each cell's summary, and the draws of every total.

    `data["totals"]` is (chain, draw, region, part). Its first region is the whole map.
    """

    data: xr.Dataset

    def cells(self) -> pd.DataFrame:
        return self.data.drop_dims(self.data["totals"].dims).to_dataframe()

    def draws(self) -> xr.DataArray:
        return self.data["totals"]

    def totals(self) -> pd.DataFrame:
        """By region, in all and on either side of the hull, beside the survey's plain expansion."""
        draws = self.draws()
        table = pd.DataFrame({"n_cells": self.data["n_cells"].to_series()})
        table["mean"] = draws.mean(("chain", "draw")).to_series()
        for name, level in QUANTILES.items():
            table[name] = draws.quantile(
                level, ("chain", "draw"), method="inverted_cdf"
            ).to_series()
        table["baseline"] = self.data["baseline_total"].to_series()
        table["baseline_se"] = self.data["baseline_se"].to_series()
        return table

    @property
    def share_outside(self) -> pd.Series:
        """For each region, the posterior mean of the share of its total from outside the hull."""
        draws = self.draws()
        shares = draws.sel(part="outside_hull", drop=True) / draws.sel(part="total").clip(min=1)
        return shares.mean(("chain", "draw")).to_series()


def chunks(n_cells: int, n_draws: int) -> list[slice]:
    size = max(CHUNK // n_draws, 1)
    return [slice(first, first + size) for first in range(0, n_cells, size)]


class Predictor:
    """Streams a fit's predictions for `cells`, whose bases `design` gives by the chunk."""

    def __init__(
        self,
        fit: AbundanceFit,
        cells: Cells,
        design: Callable[[Any], np.ndarray],
        offset: np.ndarray,
    ) -> None:
        self.fit, self.cells, self.design, self.offset = fit, cells, design, offset
        self.family, self.weights, self.noise = fit.model.family, fit.weights, fit.noise
        self.params = noise_params(self.family, self.noise)
        self.effort = np.zeros(len(cells))
        self.effort[cells.surveyed] = cells.effort[cells.surveyed]

    def stream(self, progressbar: bool = False) -> Iterator[tuple[Any, ...]]:
        """Each chunk's place, its bases times the weights, its predictor, and its whole cells."""
        cells, parts = self.cells, chunks(len(self.cells), len(self.noise))
        for number, at in enumerate(tracked(parts, "Predicting cells", progressbar)):
            linear = self.design(at) @ self.weights
            with np.errstate(divide="ignore"):
                predictor = linear + (self.offset[at] + np.log(cells.area[at]))[:, None]
            survey, rng = (cells.count[at, None], self.effort[at, None]), self.fit.rng(1, number)
            yield (
                at,
                linear,
                predictor,
                *complete(self.family, *survey, predictor, self.params, rng),
            )

    def predict(self, regions: Mapping[Any, np.ndarray], progressbar: bool = False) -> Prediction:
        """`regions` holds the numbers of each one's cells. They may overlap."""
        cells, limits, rows = self.cells, self._limits(), []
        members = _members([np.arange(len(cells)), *regions.values()], len(cells))
        sums = np.zeros((members.shape[0], 2, len(self.noise)))
        for at, linear, predictor, animals, own in self.stream(progressbar):
            row = {"mean": own.mean(axis=1), "sd": own.std(axis=1)}
            ranks = np.ceil(np.array([0.025, 0.5, 0.975]) * len(self.noise)).astype(int) - 1
            row |= zip(("lower", "median", "upper"), np.sort(own)[:, ranks].T, strict=True)
            row["expected"] = self.family.mean(predictor, self.params).mean(axis=1)
            if not len(cells.surveyed) and cells.effort.any():
                with np.errstate(divide="ignore"):
                    seen = predictor + np.log(cells.effort[at, None])
                row["expected_count"] = self.family.mean(seen, self.params).mean(axis=1)
            ratios = dict(zip(METHODS, self._variances(linear) / limits[:, None], strict=True))
            row["hull_ratio"] = ratios[self.fit.model.options.hull]
            inside = row["inside_hull"] = row["hull_ratio"] <= SLACK
            rows.append(pd.DataFrame(row | {f"{name}_ratio": one for name, one in ratios.items()}))
            for side, some in enumerate((inside, ~inside)):
                sums[:, side] += members[:, at][:, some] @ animals[some]
        return self._assemble(pd.concat(rows, ignore_index=True), sums, members, [*regions])

    def _variances(self, linear: np.ndarray) -> np.ndarray:
        """By (method, cell), for a cell of the usual area. That only matters for presence."""
        predictor = linear + self.level
        return np.array([prediction_variance(predictor, self.family.link, one) for one in METHODS])

    @cached_property
    def level(self) -> float:
        model = self.fit.model
        seen = model.cells.surveyed
        return float(np.median(np.log(model.cells.area[seen]) + model.terms.offset[seen]))

    def _limits(self) -> np.ndarray:
        model = self.fit.model
        seen = model.cells.surveyed
        parts = (
            model.terms.design(model.prepared, seen[at])
            for at in chunks(len(seen), len(self.noise))
        )
        largest = np.max(
            [self._variances(part @ self.weights).max(axis=1) for part in parts], axis=0
        )
        return largest.clip(min=np.finfo(float).tiny)

    def _assemble(
        self, table: pd.DataFrame, sums: np.ndarray, members: Any, regions: list[Any]
    ) -> Prediction:
        cells, posterior = self.cells, self.fit.idata["posterior"]
        inside = table.inside_hull.to_numpy()
        sides = np.column_stack([np.ones(len(cells)), inside, ~inside])
        totals = np.concatenate([sums.sum(axis=1, keepdims=True), sums], axis=1)
        shape = posterior.sizes["chain"], posterior.sizes["draw"], *totals.shape[:2]
        baseline = expansion(self.fit.model.cells, cells, self.fit.model.presence, members, sides)
        table = table.assign(surveyed=self.effort > 0, baseline=baseline.cells)
        table = table.set_axis(pd.Index(cells.ids, name="cell")).iloc[cells.in_file_order]
        dims = ("region", "part")
        data = xr.Dataset(
            {name: ("cell", column.to_numpy()) for name, column in table.items()}
            | {
                "totals": (
                    ("chain", "draw", *dims),
                    np.moveaxis(totals, -1, 0).copy().reshape(shape),
                ),
                "n_cells": (dims, (members @ sides).astype(np.int64)),
                "baseline_total": (dims, baseline.totals),
                "baseline_se": (dims, baseline.errors),
            },
            {
                "cell": cells.ids[cells.in_file_order],
                "region": np.array([EVERYWHERE, *regions], str),
                "part": list(PARTS),
                "chain": posterior["chain"].to_numpy(),
                "draw": posterior["draw"].to_numpy(),
            },
        )
        return Prediction(data)


def _members(regions: list[np.ndarray], n_cells: int) -> sparse.csc_array:
    """(region, cell), with a one where the region holds the cell."""
    rows = np.repeat(range(len(regions)), [len(one) for one in regions])
    entries = np.ones(len(rows)), (rows, np.concatenate(regions))
    return sparse.csc_array(entries, (len(regions), n_cells))
