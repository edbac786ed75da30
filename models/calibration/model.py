"""Station readings as model output, plus basis functions with spatial coefficients, plus noise."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pymc as pm
import xarray as xr

from envbayes.data.core.errors import InputError, listing
from envbayes.data.grids.model_grids import as_model_grid
from envbayes.data.tables.transforms import transformed
from envbayes.inference.core.legacy import Model
from envbayes.inference.core.priors import PriorOrConstant
from envbayes.inference.logp.target import Target
from envbayes.inference.mcmc import nuts
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.calibration import options as names
from envbayes.models.calibration.data import bases, limits
from envbayes.models.calibration.data import network as checking
from envbayes.models.calibration.data import tables as inputs
from envbayes.models.calibration.data.sites import Sites
from envbayes.models.calibration.graph import marginal as graph
from envbayes.models.calibration.graph import priors
from envbayes.models.calibration.graph.likelihood import Readings
from envbayes.models.calibration.options import (
    CalibrationOptions,
    CalibrationSources,
    FoldOptions,
    ReadingColumns,
    SiteColumns,
    TrendColumns,
)
from envbayes.models.calibration.results import backtest
from envbayes.models.calibration.results.estimate import CalibrationEstimate, estimate
from envbayes.models.calibration.results.result import CalibrationFit
from envbayes.models.calibration.simulate import write_example

FUTURE = 72  # of the grid's times after the last reading, which are kept with a fit


class Calibration(Model[CalibrationOptions, Any]):
    """Corrects a weather or dispersion model's output by station readings, with its uncertainty.

    Parameters
    ----------
    observations
        A row for each site and time, with its reading and any model output.
    sites
        Each site's position and covariates, if the observations do not hold them.
    trends
        Your own temporal basis functions: a column of times, and one for each.
    grid
        Gridded model output: an xarray object, or what `envbayes.read_model_grid` gives.
    priors
        A `Prior` or a constant for any parameter in `model.priors`.
    **options
        The columns `site`, `time`, `value`, `model_output`, and `lon` and `lat` or `x` and `y`;
        then `method`, `transform` and the rest that `envbayes init calibration` lists.
    """

    name = "calibration"
    title = "Calibration of model output"
    parameters = names.PARAMETERS
    sources_class = CalibrationSources
    options_class = CalibrationOptions
    backtest_class = FoldOptions

    def __init__(
        self,
        observations: Any,
        sites: Any = None,
        trends: Any = None,
        grid: Any = None,
        *,
        priors: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        self.columns = {
            key: options.pop(key) for key in ReadingColumns.model_fields if key in options
        }
        self._given = observations, sites, trends, grid
        super().__init__(priors, options)
        self.fit_class = CalibrationFit if self.options.bayesian else CalibrationEstimate
        saved = isinstance(observations, xr.Dataset)
        self.table = table = (
            self._as_saved(observations) if saved else self._read(observations, sites, grid)
        )
        self.notes += table.attrs["notes"].splitlines()
        self.quantity, self.output_names = table.attrs["value"], table["name"].values.tolist()

        usable = table["value"].where(table["output"].notnull().all("name"))
        if lost := int(table["value"].count() - usable.count()):
            self.notes.append(f"{lost:,} readings have no model output, and are left out.")
        at = {
            dim: usable.notnull().any(other).values
            for dim, other in (("time", "site"), ("site", "time"))
        }
        self.fitted = table.assign(value=usable).isel(at)
        self.times = self.fitted["time"].to_numpy()
        self.y = transformed(self.fitted["value"], self.options.transform, "readings").to_numpy()
        self.outputs = self.scaled(
            table["output"].values, table["time"].values, table["site"].values
        )[:, at["time"]][..., at["site"]]
        limits.check_size(self)
        self.sites = Sites(self.fitted.drop_dims(["time", "name"]), self.options)
        full = (seen := (~np.isnan(self.y)).sum(axis=1)) >= 0.8 * seen.max()
        self.map_time = self.times[full][-1]

        self.data: dict[str, Any] = {"observations": table}
        if trends is not None:
            if not isinstance(trends, xr.DataArray):
                given = inputs.with_columns(trends, TrendColumns, self.columns, "trends")
                trends = inputs.as_trends(given, self.options)
            self.data["trends"] = trends
        self.grid = grid if saved or grid is None else self._kept(as_model_grid(grid))
        if self.grid is not None:
            self.data["grid"] = self.grid
        checking.check_model(self)

    @classmethod
    def write_example(cls, folder: Path) -> Path:
        return write_example(folder)

    def backtest(
        self, folds: int | None = None, *, progressbar: bool = True, **sampler: Any
    ) -> backtest.SiteBacktest:
        """Leave out each site, or each of so many sets of them, and fit everything again."""
        count = FoldOptions.parse({"folds": folds}, "backtest").folds
        return backtest.run(self, count, self.sampler_from(sampler), progressbar)

    def prepare(self) -> xr.Dataset:
        if "trends" in self.data or not (most := limits.most_functions(self)):
            return xr.Dataset()
        published = self.options.variant == "published"
        values = bases.usable(self.y if published else bases.unexplained(self.y, self.outputs))
        days, found = bases.in_days(self.times), xr.Dataset()
        if (count := self.options.n_basis) is None:
            scores = bases.cross_validate(days, values, most).rename_axis(
                index="n_basis", columns="score"
            )
            count = max(
                bases.choose(scores, self.options.criterion), limits.named_functions(self.options)
            )
            found["scores"] = xr.DataArray(scores)
        return found.merge(bases.stored(*bases.curves(days, values, count))) if count else found

    @cached_property
    def basis(self) -> bases.Basis:
        return bases.Basis(self.prepared, self.data.get("trends"))

    @cached_property
    def readings(self) -> Readings:
        return self.readings_of(np.ones(len(self.sites.ids), bool))

    def readings_of(self, kept: np.ndarray) -> Readings:
        """Of some of the sites, with the terms and types of them all."""
        sites = self.sites.part(kept)
        designs = [sites.design(name, sites.table).to_numpy() for name in self.basis.names]
        return Readings(
            self.y[:, kept], self.outputs[..., kept], self.basis(self.times)[0], sites, designs
        )

    @cached_property
    def coords(self) -> dict[str, list[str]]:
        fields, sites = self.basis.names, self.sites
        terms = [f"{name}: {term}" for name in fields for term in sites.design(name, sites.table)]
        return {"output": self.output_names, "term": terms, "field": fields, "type": sites.types}

    def size_of(self, name: str) -> int:
        return int(np.prod([len(self.coords[dim]) for dim in graph.DIMS[name]]))

    def scaled(self, outputs: np.ndarray, times: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """(output, time, site) values, on the scale on which they enter the model."""
        array = xr.DataArray(outputs, {"name": self.output_names, "time": times, "site": sites})
        transform = self.options.transform if self.options.transform_output else "none"
        return transformed(array, transform, "model outputs").to_numpy()

    def default_priors(self) -> dict[str, PriorOrConstant]:
        return priors.defaults(self) if self.options.bayesian else self.given_priors

    def _elements(self, name: str) -> list[str]:
        return [label for dim in graph.DIMS[name] for label in self.coords[dim]]

    def default_sampler(self) -> dict[str, Any]:
        return {"tune": 400}

    def build_graph(self) -> pm.Model:
        if not self.options.bayesian:
            raise InputError('maximum likelihood has no graph. Set method = "bayes".')
        return graph.build(graph.likelihood(self.readings, self.coords), self.coords, self.priors)

    def target(self) -> Target:
        """Build what NUTS samples.

        Returns
        -------
        Target
            Its chains start around the least-squares coefficients.
        """
        parts = np.split(priors.least_squares(self)[0], [len(self.output_names)])
        start = dict(zip((names.GAMMA, names.ALPHA), parts, strict=True))
        return Target(self.graph, graph.likelihood(self.readings, self.coords), start)

    def draw(self, sampler: Sampler, progressbar: bool) -> xr.DataTree:
        checking.check_lengths(self)
        if not self.options.bayesian:
            return estimate(self)
        idata = nuts.sample(self.graph, self.target(), sampler, progressbar, self.target_accept)
        idata["observed_data"] = xr.Dataset({"value": ("reading", self.y[self.readings.seen])})
        return idata

    def without(self, out: np.ndarray | None) -> Self:
        """A model of the other fitted sites, with no grid."""
        table = self.fitted if out is None else self.fitted.isel(site=~out)
        trends = self.data.get("trends")
        return type(self)(
            table, trends=trends, priors=self.given_priors, **self.options.model_dump()
        )

    def new_rows(self, rows: Any, sites: Any, grid: Any, columns: Mapping[str, Any]) -> xr.Dataset:
        """Rows to predict, read as the observations were. `listed` marks those that were given."""
        grid = None if grid is None else as_model_grid(grid)
        wanted = [name for name in self.output_names if not grid or name not in grid.names]
        named = self.columns | {"model_output": wanted or None, "value": None} | {**columns}
        rows, sites = self._tables(rows, sites, named)
        table = inputs.gather(rows, sites, self.options, [], self.table)
        table = inputs.add_grid(table, grid, 0) if grid else table
        if len(table["name"]) != len(self.output_names) and not grid:
            raise InputError(
                f"model_output: name a column for each of {listing(self.output_names)}."
            )
        renamed = dict(zip(named["model_output"] or (), wanted, strict=False))
        table["name"] = [renamed.get(name, name) for name in table["name"].values]
        return table.sel(name=self.output_names)

    def _tables(self, rows: Any, sites: Any, named: dict[str, Any]) -> tuple[Any, Any]:
        """Positions that were named belong to the table of sites, if there is one."""
        own = {k: v for k, v in named.items() if sites is None or k not in inputs.AXES}
        rows = inputs.with_columns(rows, ReadingColumns, own, "observations")
        return rows, None if sites is None else inputs.with_columns(
            sites, SiteColumns, named, "sites"
        )

    def _read(self, observations: Any, sites: Any, grid: Any) -> xr.Dataset:
        notes: list[str] = []
        table = inputs.gather(*self._tables(observations, sites, self.columns), self.options, notes)
        table = table.drop_vars("listed")
        if grid is not None:
            table = inputs.add_grid(table, as_model_grid(grid), FUTURE)
        return table.assign_attrs(notes="\n".join(notes))

    def _as_saved(self, table: xr.Dataset) -> xr.Dataset:
        wanted = "\n".join(self.options.covariates), self.options.nugget_by or ""
        if (table.attrs.get("covariates"), table.attrs.get("nugget_by")) != wanted:
            raise InputError("observations: give them as a table, with the options' site columns.")
        return table.assign_coords(time=table["time"].to_numpy().astype("datetime64[s]"))

    def _kept(self, grid: Any) -> xr.Dataset:
        """The grid at the report's map, and for the forecast."""
        nearest = grid.times[abs(grid.times - self.map_time).argmin()]
        times = np.union1d(nearest, grid.times[grid.times > self.times[-1]][:FUTURE])
        lacking = [name for name in self.output_names if name not in grid.names]
        if lacking := lacking + [
            one for one in self.options.covariates if grid.static(one) is None
        ]:
            self.notes.append(f"The grid has no {listing(lacking)}, so only sites are predicted.")
            self.table.attrs["notes"] = f"{self.table.attrs['notes']}\n{self.notes[-1]}".strip()
        return grid.subset(times, self.options.covariates)

    def _rebuild(self, priors: Mapping[str, Any], options: Mapping[str, Any]) -> Self:
        settings = self.columns | self.options.model_dump() | {**options}
        return type(self)(*self._given, priors=priors, **settings)
