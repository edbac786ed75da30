"""Daily readings of a network, with a level for each area, season and year."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from envbayes.data.core.errors import InputError, Problems
from envbayes.data.readers.monitors import MonitorColumns, as_readings
from envbayes.data.tables.tables import Table
from envbayes.data.time.daily import to_daily
from envbayes.inference.core.legacy import Model
from envbayes.inference.core.priors import Prior, PriorOrConstant
from envbayes.models.changepoint import graph
from envbayes.models.changepoint.data.network import Network
from envbayes.models.changepoint.data.weights import as_stations, as_weights
from envbayes.models.changepoint.options import settings as names
from envbayes.models.changepoint.options.settings import (
    ChangePointOptions,
    ChangePointSampler,
    ChangePointSources,
    StationColumns,
)
from envbayes.models.changepoint.published import em
from envbayes.models.changepoint.published import estimate as published
from envbayes.models.changepoint.results.posterior import ChangePointFit
from envbayes.models.changepoint.sampler import chains, changes
from envbayes.models.changepoint.sampler.steps import GstarGibbs
from envbayes.models.changepoint.simulate import write_example

COLUMNS = {*MonitorColumns.model_fields, *StationColumns.model_fields, "day_first"}


class ChangePoint(Model[ChangePointOptions, Any]):
    """Finds whether, when and by how much a treatment area changed against a control area.

    Parameters
    ----------
    observations
        Daily or hourly readings: a long or wide data frame, or what `envbayes.read_monitors` gives.
    stations
        A row for each station, with its position and any type.
    weights
        Spatial weights, if not from the positions: a square data frame labelled by station, or one
        with the columns `station`, `neighbour` and `weight`.
    priors
        A `Prior` or a constant for any parameter in `model.priors`.
    **options
        The columns `station`, `time`, `value`, `hour`, `lon`, `lat`, `x`, `y` and `type`; then
        `treatment`, `transform` and the rest that `envbayes init changepoint` lists.
    """

    name = "changepoint"
    title = "Change points in a monitoring network"
    parameters = names.PARAMETERS
    sources_class = ChangePointSources
    sampler_class = ChangePointSampler
    options_class = ChangePointOptions

    def __init__(
        self,
        observations: pd.DataFrame | Table | xr.DataArray | xr.Dataset,
        stations: pd.DataFrame | Table | xr.Dataset | None = None,
        weights: pd.DataFrame | Table | xr.Dataset | None = None,
        *,
        priors: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        columns = {key: options.pop(key) for key in COLUMNS & options.keys()}
        super().__init__(priors, options)
        self.published = self.options.variant == "published"
        self.fit_class = published.ChangePointEstimate if self.published else ChangePointFit
        self._check_options(weights is not None)
        daily = self._daily(observations, columns)
        readings = daily["value"]
        if stations is None:
            stations = readings["station"].to_dataset(name="id").reset_coords().drop_vars("id")
        stations = as_stations(stations, _parsed(StationColumns, columns))
        self.data = {"observations": daily, "stations": stations}
        if weights is not None:
            self.data["weights"] = weights = as_weights(weights)
        self.network = Network(readings.reset_coords(drop=True), stations, weights, self.options)
        self.network.weights  # noqa: B018, so that a station with no neighbour is refused now
        self.notes += [*filter(None, [daily.attrs["note"]]), *self.network.notes]
        self.note_unused(self.priors)
        self.check_lists()

    @classmethod
    def write_example(cls, folder: Path) -> Path:
        return write_example(folder)

    def default_priors(self) -> dict[str, PriorOrConstant]:
        network, priors = self.network, super().default_priors()
        # A power of two, so that like networks share their compiled priors.
        unit = 2.0 ** round(np.log2(network.sd))
        for name in names.SCALED:
            usual: Any = priors[name]
            scaled = isinstance(usual, Prior)
            priors[name] = (
                Prior("HalfNormal", sigma=usual["sigma"] * unit) if scaled else usual * unit
            )
        priors["change_probability"] = Prior("Beta", alpha=1, beta=int(network.usable.sum()) - 2)
        if len(network.ids) == 1:
            priors |= {names.RHO: 0, "station_sd": 1e-3 * unit}
        unused = [names.PARTIAL] * (not self.options.order) + ["type_sd"] * (not network.types)
        return {} if self.published else {k: v for k, v in priors.items() if k not in unused}

    def default_sampler(self) -> dict[str, Any]:
        return {"tune": 100, "draws": 900, "sweeps": int(5.5 - 4 * self.network.seen.mean())}

    def build_graph(self) -> pm.Model:
        if self.published:
            raise InputError("the published variant is an algorithm, and has no graph.")
        return graph.build(self.network, self.priors)

    def step(self, sweeps: int = 1) -> GstarGibbs:
        return GstarGibbs(
            self.graph.free_RVs, network=self.network, sweeps=sweeps, model=self.graph
        )

    def steps(self) -> list[Any]:
        return [self.step()]

    def draw(self, sampler: ChangePointSampler, progressbar: bool) -> xr.DataTree:
        if self.published:
            return em.estimate(self.network)
        idata = chains.sample(self.graph, self.step(sampler.sweeps), sampler, progressbar)
        changes.add_to(idata, self, sampler, progressbar)
        idata["observed_data"] = xr.Dataset(
            {"value": ("reading", self.network.y[self.network.seen])}
        )
        return idata

    def _daily(self, given: Any, columns: Mapping[str, Any]) -> xr.Dataset:
        """Only the days are saved with a fit. The hours are kept for `with_options`."""
        rule, notes = f"{self.options.daily}, {self.options.completeness}", list[str]()
        self._readings = given
        if isinstance(given, xr.Dataset):
            if given.attrs.get("rule") != rule:
                raise InputError("observations: give the readings as a data frame or an array.")
            return given
        self._readings = as_readings(
            given, _parsed(MonitorColumns, columns), columns.get("day_first")
        )
        notes += filter(None, [self._readings.attrs.get("note")])
        daily = to_daily(self._readings, self.options.daily, self.options.completeness, notes)
        return daily.to_dataset().assign_attrs(rule=rule, note=" ".join(notes))

    def _rebuild(self, priors: Mapping[str, Any], options: Mapping[str, Any]) -> Self:
        data: dict[str, Any] = self.data | {"observations": self._readings}
        return type(self)(**data, priors=priors, **self.options.model_dump() | {**options})

    def _elements(self, name: str) -> list[Any]:
        dim = {names.PARTIAL: "lag", names.SIGMA: "area"}.get(name)
        return graph.coordinates(self.network)[dim] if dim else []

    def _check_options(self, weighted: bool) -> None:
        options, problems = self.options, Problems()
        if weighted + bool(options.n_neighbours) + bool(options.neighbour_distance) > 1:
            problems.add("options: give only one of n_neighbours, neighbour_distance and weights.")
        if not self.published and (options.loss or options.penalty):
            problems.add('options: `loss` and `penalty` need variant = "published". Remove them.')
        problems.raise_any()


def _parsed(kind: Any, columns: Mapping[str, Any]) -> Any:
    return kind.parse({k: v for k, v in columns.items() if k in kind.model_fields}, "columns")
