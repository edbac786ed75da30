"""Posterior prediction, a chunk of cells at a time, so that no (cell, draw) array is ever whole."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from envbayes.data.core.errors import InputError, listing
from envbayes.data.tables.cells import as_text
from envbayes.data.tables.tables import Table
from envbayes.inference.diagnostics.hull import METHODS, SLACK, Method, prediction_variance
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, interval_levels
from envbayes.inference.jobs.progress import tracked
from envbayes.models.abundance.data.cells import Cells, read_cells
from envbayes.models.abundance.prediction.baseline import ratio_estimate
from envbayes.models.abundance.prediction.completion import complete
from envbayes.models.abundance.prediction.draws import Draws, chunks
from envbayes.models.abundance.prediction.totals import EVERYWHERE, PARTS, Prediction


class MapDesign(NamedTuple):
    """Cells to predict, a function that gives a chunk's design matrix, and each cell's offset."""

    cells: Cells
    design: Callable[[slice], np.ndarray]
    offset: np.ndarray


class ChunkDraws(NamedTuple):
    """The (cell, draw) arrays of one chunk of cells.

    Attributes
    ----------
    rows
        Which cells they are.
    linear, predictor
        The design times the weights, and that plus the offset and the log of the cell's area.
    abundance, response
        What `complete` returns: the first for totals, and the second for a cell's summary.
    """

    rows: slice
    linear: np.ndarray
    predictor: np.ndarray
    abundance: np.ndarray
    response: np.ndarray


def fitted_map(draws: Draws) -> MapDesign:
    """The cells that were fitted, with their survey."""
    terms = draws.data.terms
    return MapDesign(terms.cells, partial(terms.design, draws.prepared), terms.offset)


def new_map(draws: Draws, table: Table) -> MapDesign:
    """Other cells, or other covariates, with no survey. A spatial effect needs fitted ids."""
    data, fitted = draws.data, draws.data.cells
    is_spatial = data.neighbours is not None
    required = {"area", "cell"} if is_spatial else {"area"}
    optional = {"cell", "region", "effort", "surveyed_area"}
    roles = {
        role: name
        for role, name in fitted.roles.items()
        if role in required or (role in optional and table.has(name))
    }
    cells = read_cells(table, roles, data.covariates, fitted.levels)
    fixed, offset = data.terms.formula(cells.frame, cells.source)
    basis_rows = None
    if is_spatial:
        if "cell" not in roles and len(cells) != len(fitted):
            raise InputError("cells: with a spatial effect and no ids, give every row, in order.")
        basis_rows = find_cells(fitted, cells.ids, "the spatial effect")

    def design(chunk: slice) -> np.ndarray:
        covariates = data.terms.covariate_design(cells.frame.iloc[chunk], fixed[chunk])
        if basis_rows is None:
            return covariates
        return np.hstack([covariates, draws.prepared["basis"].values[basis_rows[chunk]]])

    return MapDesign(cells, design, offset)


def find_cells(cells: Cells, ids: Iterable[object], label: str) -> np.ndarray:
    """The indices of some ids among the fitted cells. `label` names the ids in an error."""
    names = np.array([as_text(cell) for cell in ids], str)
    indices = pd.Index(cells.ids).get_indexer(names)
    unknown = names[indices < 0]
    if len(unknown):
        raise InputError(f"{label}: {listing(unknown)} are not fitted cells. Correct the ids.")
    return indices


@dataclass(frozen=True)
class Predictor:
    """Predicts the cells of a map.

    Attributes
    ----------
    draws
        The posterior.
    target
        The cells to predict.
    hull_method
        Which ratio decides whether a cell is inside the hull.
    chunk_rng
        Gives a chunk's generator from its number, so that every pass draws the same values.
    """

    draws: Draws
    target: MapDesign
    hull_method: Method
    chunk_rng: Callable[[int], np.random.Generator]

    def stream(self, progressbar: bool = False) -> Iterator[ChunkDraws]:
        """Draw each chunk of cells in turn."""
        cells, design, offset = self.target
        family, params = self.draws.data.family, self.draws.params()
        slices = chunks(len(cells), len(self.draws))
        for number, rows in enumerate(tracked(slices, "Predicting cells", progressbar)):
            linear = design(rows) @ self.draws.weights
            with np.errstate(divide="ignore"):
                predictor = linear + (offset[rows] + np.log(cells.area[rows]))[:, None]
            count, effort = cells.count[rows, None], self._realised_effort[rows, None]
            abundance, response = complete(
                family, count, effort, predictor, params, self.chunk_rng(number)
            )
            yield ChunkDraws(rows, linear, predictor, abundance, response)

    def predict(
        self,
        regions: Mapping[str, np.ndarray] | None = None,
        prob: float = DEFAULT_PROB,
        progressbar: bool = False,
    ) -> Prediction:
        """Summarise each cell, and add up the totals.

        Parameters
        ----------
        regions
            The indices of each region's cells, which may overlap. By default, the table's regions.
        prob
            The probability of the cells' intervals.
        progressbar
            Whether to show progress.

        Returns
        -------
        Prediction
        """
        cells = self.target.cells
        if regions is None:
            regions = cells.regions
        membership = _membership([np.arange(len(cells)), *regions.values()], len(cells))
        sums = np.zeros((membership.shape[0], 2, len(self.draws)))  # inside the hull, and outside
        tables = []
        for chunk in self.stream(progressbar):
            columns = self._summary_columns(chunk, prob) | self._hull_columns(chunk)
            tables.append(pd.DataFrame(columns))
            inside = columns["inside_hull"]
            for side, mask in enumerate((inside, ~inside)):
                sums[:, side] += membership[:, chunk.rows][:, mask] @ chunk.abundance[mask]
        return self._assemble(pd.concat(tables, ignore_index=True), sums, membership, list(regions))

    def _summary_columns(self, chunk: ChunkDraws, prob: float) -> dict[str, np.ndarray]:
        cells, family, params = self.target.cells, self.draws.data.family, self.draws.params()
        # Order statistics, as method="inverted_cdf" gives them. One sort is quicker than that.
        lower, upper = interval_levels(prob)
        ranks = np.ceil(np.array([lower, 0.5, upper]) * len(self.draws)).astype(int) - 1
        quantiles = np.sort(chunk.response)[:, ranks].T
        columns = {"mean": chunk.response.mean(axis=1), "sd": chunk.response.std(axis=1)}
        columns |= zip(("lower", "median", "upper"), quantiles, strict=True)
        columns["expected"] = family.mean(chunk.predictor, params).mean(axis=1)
        if not len(cells.surveyed) and cells.effort.any():  # a survey is planned
            with np.errstate(divide="ignore"):
                predictor = chunk.predictor + np.log(cells.effort[chunk.rows, None])
            columns["expected_count"] = family.mean(predictor, params).mean(axis=1)
        return columns

    def _hull_columns(self, chunk: ChunkDraws) -> dict[str, np.ndarray]:
        scaled = self._variances(chunk.linear) / self._hull_limits[:, None]
        ratios = dict(zip(METHODS, scaled, strict=True))
        ratio = ratios[self.hull_method]
        columns = {"hull_ratio": ratio, "inside_hull": ratio <= SLACK}
        return columns | {f"{method}_ratio": ratios[method] for method in METHODS}

    def _variances(self, linear: np.ndarray) -> np.ndarray:
        """(method, cell): the variance of the mean response, at a typical area and offset."""
        predictor = linear + self._typical_offset
        link = self.draws.data.family.link
        return np.array([prediction_variance(predictor, link, method) for method in METHODS])

    @cached_property
    def _realised_effort(self) -> np.ndarray:
        """Each cell's effort, or zero where it is only planned."""
        cells = self.target.cells
        effort = np.zeros(len(cells))
        effort[cells.surveyed] = cells.effort[cells.surveyed]
        return effort

    @cached_property
    def _typical_offset(self) -> float:
        """The survey's median log area plus offset. It cancels from the ratios of counts."""
        cells, terms = self.draws.data.cells, self.draws.data.terms
        return float(np.median(np.log(cells.area[cells.surveyed]) + terms.offset[cells.surveyed]))

    @cached_property
    def _hull_limits(self) -> np.ndarray:
        """(method,): the largest variance among the surveyed cells."""
        draws, surveyed = self.draws, self.draws.data.cells.surveyed
        largest = []
        for chunk in chunks(len(surveyed), len(draws)):
            design = draws.data.terms.design(draws.prepared, surveyed[chunk])
            largest.append(self._variances(design @ draws.weights).max(axis=1))
        return np.max(largest, axis=0).clip(min=np.finfo(float).tiny)

    def _assemble(
        self,
        table: pd.DataFrame,
        sums: np.ndarray,
        membership: sparse.csc_array,
        regions: list[str],
    ) -> Prediction:
        cells = self.target.cells
        inside = table.inside_hull.to_numpy()
        parts = np.column_stack([np.ones(len(cells)), inside, ~inside])
        totals = np.concatenate([sums.sum(axis=1, keepdims=True), sums], axis=1)
        baseline = ratio_estimate(self.draws.data, cells, membership, parts)
        table = table.assign(surveyed=self._realised_effort > 0, baseline=baseline.cells)
        table = table.iloc[cells.in_file_order]
        dims = ("region", "part")
        by_cell = {name: ("cell", column.to_numpy()) for name, column in table.items()}
        by_region = {
            "totals": self.draws.label(totals, dims).variable,
            "n_cells": (dims, (membership @ parts).astype(np.int64)),
            "baseline_total": (dims, baseline.totals),
            "baseline_se": (dims, baseline.standard_errors),
        }
        coords = {
            "cell": cells.ids[cells.in_file_order],
            "region": np.array([EVERYWHERE, *regions], str),
            "part": list(PARTS),
        }
        return Prediction(xr.Dataset(by_cell | by_region, coords | self.draws.coords))


def _membership(regions: list[np.ndarray], n_cells: int) -> sparse.csc_array:
    """(region, cell), with a one where the region holds the cell."""
    rows = np.repeat(range(len(regions)), [len(region) for region in regions])
    entries = np.ones(len(rows)), (rows, np.concatenate(regions))
    return sparse.csc_array(entries, (len(regions), n_cells))
