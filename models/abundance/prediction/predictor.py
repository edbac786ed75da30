"""Posterior prediction, a chunk of cells at a time, so that no (cell, draw) array is ever whole."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from envbayes.inference.diagnostics.hull import Method
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, interval_levels
from envbayes.inference.jobs.progress import tracked
from envbayes.models.abundance.prediction.baseline import ratio_estimate
from envbayes.models.abundance.prediction.completion import complete
from envbayes.models.abundance.prediction.draws import Draws, Predicted, chunks
from envbayes.models.abundance.prediction.extrapolation import Hull
from envbayes.models.abundance.prediction.maps import MapDesign
from envbayes.models.abundance.prediction.totals import EVERYWHERE, PARTS, Prediction, stack_times

MAX_VALUES = 50_000_000  # cells times times times draws, beyond which a survey's draws are thinned
MIN_DRAWS = 1000  # that thinning leaves


class ChunkDraws(NamedTuple):
    """The (cell, draw) arrays of one chunk of cells, at one time.

    Attributes
    ----------
    time, rows
        The time's place among the survey's, and the cells' indices in their table.
    predicted
        The linear predictor, and the family's parameters.
    predictor
        That of all the animals in the cell: with its offset and area, and those that are missed.
    expected
        The mean that it gives.
    abundance, response
        The first is for totals, and the second for a cell's summary.
    """

    time: int
    rows: np.ndarray
    predicted: Predicted
    predictor: np.ndarray
    expected: np.ndarray
    abundance: np.ndarray
    response: np.ndarray


@dataclass(frozen=True)
class Predictor:
    """Predicts the cells of a map.

    If the survey is in the cells' table, its counts are part of the total, and the rest of each
    cell is drawn. A survey's own points are not parts of cells, so a cell then has its mean.

    Attributes
    ----------
    posterior
        All the draws.
    target
        The cells to predict.
    hull_method
        Which ratio decides whether a cell is inside the hull.
    chunk_rng
        Gives a chunk's generator from its number, so that every pass draws the same values.
    """

    posterior: Draws
    target: MapDesign
    hull_method: Method
    chunk_rng: Callable[[int], np.random.Generator]

    @cached_property
    def draws(self) -> Draws:
        """Those that are used, which for a large map with a survey of its own are not all."""
        if self.posterior.data.is_one_table:
            return self.posterior
        n_rows = sum(map(len, self._rows_by_time.values()))
        return self.posterior.about(max(MAX_VALUES // n_rows, MIN_DRAWS))

    def stream(self, progressbar: bool = False) -> Iterator[ChunkDraws]:
        """Draw each chunk of cells in turn, one time after another."""
        (cells, design), draws = self.target, self.draws
        family, detection = draws.data.family, draws.detection
        jobs = [
            (time, rows[chunk])
            for time, rows in self._rows_by_time.items()
            for chunk in chunks(len(rows), len(draws))
        ]
        for number, (time, rows) in enumerate(tracked(jobs, "Predicting cells", progressbar)):
            predicted = draws.predicted(design[rows].at_time(time))
            with np.errstate(divide="ignore"):
                offset = design.offset[rows] + np.log(cells.area[rows])
            predictor = predicted.linear + offset[:, None]
            predictor -= np.log(detection)
            abundance = response = expected = family.mean(predictor, predicted.params)
            if draws.data.is_one_table:
                count, seen = cells.count[rows, None], self._realised_effort[rows, None] * detection
                abundance, response = complete(
                    family, count, seen, predictor, predicted.params, self.chunk_rng(number)
                )
            yield ChunkDraws(time, rows, predicted, predictor, expected, abundance, response)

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
        cells, times = self.target.cells, self.draws.data.survey.times
        if regions is None:
            regions = cells.regions
        membership = _membership([np.arange(len(cells)), *regions.values()], len(cells))
        coords = {"region": np.array([EVERYWHERE, *regions], str), "part": list(PARTS)}
        by_time = {
            time: self._predict_time(time, drawn, membership, prob).assign_coords(coords)
            for time, drawn in groupby(self.stream(progressbar), lambda chunk: chunk.time)
        }
        if not times:
            return Prediction(by_time[0].assign_coords(cell=cells.ids[cells.in_file_order]))
        rows = [self._in_file_order(time) for time in by_time]
        return stack_times(by_time, times, cells.ids, rows)

    def _predict_time(
        self, time: int, drawn: Iterable[ChunkDraws], membership: sparse.csc_array, prob: float
    ) -> xr.Dataset:
        """One time's cells, in the order of the user's rows, and its totals."""
        cells, hull = self.target.cells, Hull(self.draws, time, self.hull_method)
        sums = np.zeros((membership.shape[0], 2, len(self.draws)))  # inside the hull, and outside
        table: dict[str, np.ndarray] = {}
        for chunk in drawn:
            columns = self._summary_columns(chunk, prob) | hull.columns(chunk.predicted)
            for name, values in columns.items():
                if name not in table:
                    table[name] = np.empty(len(cells), values.dtype)
                table[name][chunk.rows] = values
            inside = columns["inside_hull"]
            for side, mask in enumerate((inside, ~inside)):
                sums[:, side] += membership[:, chunk.rows[mask]] @ chunk.abundance[mask]

        rows = self._rows_by_time[time]
        parts = np.zeros((len(cells), len(PARTS)))
        inside = table["inside_hull"][rows]
        parts[rows] = np.column_stack([np.ones(len(rows)), inside, ~inside])
        totals = np.concatenate([sums.sum(axis=1, keepdims=True), sums], axis=1)
        baseline = ratio_estimate(self.draws.data, time, self.target, membership, parts)
        table |= {"surveyed": self._realised_effort > 0, "baseline": baseline.cells}
        if not self.draws.data.presence:
            table["density"] = per_area(table["expected"], cells.area)
        order, dims = self._in_file_order(time), ("region", "part")
        by_cell = {name: ("cell", column[order]) for name, column in table.items()}
        by_region = {
            "totals": self.draws.label(totals, dims).variable,
            "n_cells": (dims, (membership @ parts).astype(np.int64)),
            "baseline_total": (dims, baseline.totals),
            "baseline_se": (dims, baseline.standard_errors),
        }
        return xr.Dataset(by_cell | by_region, self.draws.coords)

    def _summary_columns(self, chunk: ChunkDraws, prob: float) -> dict[str, np.ndarray]:
        cells, family = self.target.cells, self.draws.data.family
        # Order statistics, as method="inverted_cdf" gives them. One sort is quicker than that.
        lower, upper = interval_levels(prob)
        ranks = np.ceil(np.array([lower, 0.5, upper]) * len(self.draws)).astype(int) - 1
        quantiles = np.sort(chunk.response)[:, ranks].T
        columns = {"mean": chunk.response.mean(axis=1), "sd": chunk.response.std(axis=1)}
        columns |= zip(("lower", "median", "upper"), quantiles, strict=True)
        columns["expected"] = chunk.expected.mean(axis=1)
        if self._is_planned:
            with np.errstate(divide="ignore"):
                seen = np.log(cells.effort[chunk.rows, None] * self.draws.detection)
            counts = family.mean(chunk.predictor + seen, chunk.predicted.params)
            columns["expected_count"] = counts.mean(axis=1)
        return columns

    @cached_property
    def _rows_by_time(self) -> dict[int, np.ndarray]:
        """The cells' indices at each time that has any."""
        times = self.posterior.data.survey.times or [None]
        by_time = {time: self.target.cells.at_time(label) for time, label in enumerate(times)}
        return {time: rows for time, rows in by_time.items() if len(rows)}

    def _in_file_order(self, time: int) -> np.ndarray:
        order = self.target.cells.in_file_order
        return order[np.isin(order, self._rows_by_time[time], kind="table")]

    @cached_property
    def _is_planned(self) -> bool:
        """Whether the cells have the effort of a survey that is yet to be made."""
        cells = self.target.cells
        return not len(cells.surveyed) and bool(cells.effort.any())

    @cached_property
    def _realised_effort(self) -> np.ndarray:
        """Each cell's effort, or zero where it is only planned."""
        cells = self.target.cells
        effort = np.zeros(len(cells))
        effort[cells.surveyed] = cells.effort[cells.surveyed]
        return effort


def per_area(values: np.ndarray, area: np.ndarray) -> np.ndarray:
    """Each cell's value for a unit of its area, or NaN if it has none."""
    return np.divide(values, area, out=np.full(len(area), np.nan), where=area > 0)


def _membership(regions: list[np.ndarray], n_cells: int) -> sparse.csc_array:
    """(region, cell), with a one where the region holds the cell."""
    rows = np.repeat(range(len(regions)), [len(region) for region in regions])
    entries = np.ones(len(rows)), (rows, np.concatenate(regions))
    return sparse.csc_array(entries, (len(regions), n_cells))
