"""The memory variant's density, put together from its kernels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from envbayes.models.analog.data.panel import Panel
from envbayes.models.analog.data.search import Neighbours
from envbayes.models.analog.graph import blend
from envbayes.models.analog.graph.forward import forcing_row
from envbayes.models.analog.graph.regions import RegionParams
from envbayes.models.analog.sampler import region_kernels, shock_kernels
from envbayes.models.analog.sampler.parameters import Params
from envbayes.models.analog.sampler.region_kernels import Evidence, Prior, Table
from envbayes.models.analog.sampler.shock_kernels import Counts
from envbayes.models.analog.sampler.site_kernels import SortedPanel, filter_sites


class Filtered(NamedTuple):
    """All that depends on the sites' parameters alone. It is the costly part."""

    counts: Counts
    fixed_terms: float
    evidence: Evidence
    measured: np.ndarray  # the anomalies (period, component) that the counts alone suggest


def _table(neighbours: Neighbours) -> Table:
    indices, distances = (np.array(part.swapaxes(1, 2), order="C") for part in neighbours[1:])
    return Table(indices.astype(np.uint32), distances)


class Density:
    """The graph's `counts`, in stages that a sampler can keep or work out again."""

    def __init__(self, panel: Panel, forcing: Neighbours, course: Neighbours) -> None:
        periods, n_zones = panel.periods, len(panel.patterns)
        order = np.argsort(panel.zone, kind="stable")
        counts, seen, self.effort = (
            np.array(array[:, order], order="C")
            for array in (panel.counts, periods.seen, periods.effort)
        )
        self.terms = periods.terms[:, order]
        self.panel = SortedPanel(
            counts,
            seen,
            np.searchsorted(panel.zone[order], np.arange(n_zones + 1)),
            periods.season_weights,
            periods.season.argmax(axis=1),
            int(seen.sum()),
            float(panel.period_years),
            float(panel.overdispersed),
        )
        self.observed = counts[seen > 0]
        self.positive = np.flatnonzero(self.observed)
        self.cell_starts = np.append(0, (periods.seen @ panel.membership).cumsum()).astype(np.int64)
        self.patterns, self.spectrum = panel.patterns, panel.spectrum
        self.projector = np.array(panel.patterns.T / n_zones, order="C")
        self.totals = panel.counts @ panel.membership @ panel.patterns.T
        self.is_measured = panel.is_measured[:, None] * 1.0
        self.n_measured = self.is_measured.cumsum(axis=0) - self.is_measured
        self.neighbours = forcing
        self.forcing = _table(forcing)
        self.course = _table(course)

    def filter(self, params: Params) -> Filtered:
        """Run the sites' recursions."""
        effort = self.effort
        if params.effects:
            effort = effort * np.exp((self.terms @ params.effects).clip(-100, 100))
        sites = filter_sites(self.panel, effort, params.sites)
        counts = Counts(
            self.observed,
            self.positive,
            self.cell_starts,
            self.patterns,
            sites.mean,
            sites.size,
            params.zero_share,
        )
        remembered = blend.remembered(np, sites.value)
        factors = self.is_measured * np.exp(remembered)
        norm = blend.norm(np, factors.cumsum(axis=0) - factors, self.n_measured)
        evidence = Evidence(
            sites.value,
            sites.information,
            sites.shrinkage,
            sites.lag,
            remembered @ self.projector,
            norm @ self.projector,
            params.sites.trend_damping**self.panel.period_years,
            self.projector,
            self.spectrum,
        )
        measured = (sites.value[:, :1] + sites.value[:, 1:]) @ self.projector
        return Filtered(counts, shock_kernels.fixed_terms(counts), evidence, measured)

    def cells(self, integers: Mapping[str, Any]) -> np.ndarray:
        """What the whole numbers pick (..., 3): each table's row, and the number of analogs."""
        rows = forcing_row(self.neighbours, integers), integers["course_lags"] - 1
        cells = np.empty((*np.shape(sum(rows) + integers["n_analogs"]), 3), np.int64)
        cells[..., 0], cells[..., 1], cells[..., 2] = *rows, integers["n_analogs"]
        return cells

    def prior(self, evidence: Evidence, params: RegionParams, cell: np.ndarray) -> Prior:
        """The anomalies' distribution."""
        forcing_row, course_row, n_analogs = cell.tolist()
        sources = (
            region_kernels.average(evidence, table, row, n_analogs, params.bandwidth)
            for table, row in ((self.forcing, forcing_row), (self.course, course_row))
        )
        return region_kernels.blend(
            region_kernels.filter_regions(evidence, params), *sources, params
        )

    def log_likelihood(self, filtered: Filtered, anomalies: np.ndarray) -> np.ndarray:
        """Each period's log-likelihood, less `filtered.fixed_terms`."""
        return shock_kernels.log_likelihood(filtered.counts, self.totals, anomalies)
