"""Differences between a satellite's profiles and a ground instrument's, by smoothing length."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from envbayes.data.core.errors import InputError
from envbayes.data.tables.tables import Table
from envbayes.inference.core.legacy import Model
from envbayes.inference.core.priors import PriorOrConstant
from envbayes.inference.logp.target import Target
from envbayes.inference.mcmc import nuts
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.colocation import graph
from envbayes.models.colocation.data import rmse
from envbayes.models.colocation.data.bands import sum_bands
from envbayes.models.colocation.data.effects import Effects
from envbayes.models.colocation.data.pairs import MAX_STATIONS, Pairs, as_pairs
from envbayes.models.colocation.options import (
    CORRELATION,
    PARAMETERS,
    RANGE,
    RELATIVE_BIAS,
    SCALE,
    SD_NAMES,
    SHARING,
    ColocationColumns,
    ColocationOptions,
    ColocationSources,
)
from envbayes.models.colocation.prediction import pointwise
from envbayes.models.colocation.results.fit import ColocationFit
from envbayes.models.colocation.results.result import ColocationEstimate, ColocationResult
from envbayes.models.colocation.sampler.density import ColocationLogp
from envbayes.models.colocation.sampler.whitening import whitened_target
from envbayes.models.colocation.simulate import write_example


class Colocation(Model[ColocationOptions, ColocationResult]):
    """Splits the differences between two instruments into a bias, their errors and a mismatch.

    Parameters
    ----------
    pairs
        A row for each profile, altitude and smoothing length: a data frame, such as
        `envbayes.match_profiles` gives, or a table from `envbayes.read_table`.
    priors
        A `Prior` or a constant for any parameter in `model.priors`.
    **options
        The columns of any roles that are not named after them, then `zones` and the rest that
        `envbayes init colocation` lists.
    """

    name = "colocation"
    title = "Satellite against ground profiles"
    parameters = PARAMETERS
    sources_class = ColocationSources
    target_accept = 0.9
    options_class = ColocationOptions
    fit_class: type[ColocationResult] = ColocationFit

    def __init__(
        self,
        pairs: pd.DataFrame | Table | xr.Dataset,
        *,
        priors: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        roles = {key: options.pop(key) for key in ColocationColumns.model_fields if key in options}
        super().__init__(priors, options)
        self.data = {"pairs": (saved := as_pairs(pairs, roles))}
        self.pairs = Pairs(saved, self.options.zones)
        self.units = self.options.units or saved.attrs.get("units", "")
        self.notes += self.pairs.notes
        if self.options.variant == "published":
            self.fit_class = ColocationEstimate
        else:
            self._lay_out()
        self.note_unused(self.priors)

    @classmethod
    def write_example(cls, folder: Path) -> Path:
        return write_example(folder)

    def default_priors(self) -> dict[str, PriorOrConstant]:
        if not self.fit_class.sampled:
            return {}
        unused = {*SD_NAMES} - {*self.effects.sd_names}
        unused |= set() if self.effects.gaps else {CORRELATION, SHARING}
        unused |= set() if self.bands.satellite.any() else {SCALE, SHARING}
        return {name: one for name, one in super().default_priors().items() if name not in unused}

    def default_sampler(self) -> dict[str, Any]:
        return {"tune": 400, "draws": 1500}

    def build_graph(self) -> pm.Model:
        if not self.fit_class.sampled:
            raise InputError("the published variant has no model. Use the default `variant`.")
        return graph.build(self.pairs, self.bands, self.effects, self.priors)

    def target(self) -> Target:
        """Build what NUTS samples. This searches for the posterior's mode.

        Returns
        -------
        Target
            In coordinates where the posterior is close to a standard normal.
        """
        return whitened_target(self.graph, ColocationLogp(self.bands, self.effects, self.priors))

    def draw(self, sampler: Sampler, progressbar: bool) -> xr.DataTree:
        started = time.perf_counter()
        estimate = rmse.resample(self.pairs, self.options.n_bootstrap, sampler.seed)
        estimate.attrs["sampling_time"] = time.perf_counter() - started
        if not self.fit_class.sampled:
            return xr.DataTree.from_dict({"estimate": estimate})
        target = self.target()
        idata = nuts.sample(self.graph, target, sampler, progressbar, self.target_accept)
        idata["posterior"].attrs["sampling_time"] += target.tuning_seconds
        idata["estimate"], idata["observed_data"] = estimate, pointwise.observed(self)
        return idata

    def _lay_out(self) -> None:
        if (n_stations := len(self.pairs.stations)) > MAX_STATIONS:
            raise InputError(
                f"pairs: has {n_stations:,} stations, and the model takes {MAX_STATIONS}. Fit "
                'them by region, or set variant = "published".'
            )
        self.bands = sum_bands(self.pairs)
        self.effects = Effects(self.pairs)
        if unused := self.bands.n_unused:
            self.notes.append(
                f"{unused:,} of {len(self.pairs.rows):,} rows are at levels or lengths that much "
                "of their profile lacks. The RMSE counts them, but the model does not."
            )
        self.check_lists()

    def _elements(self, name: str) -> list[str]:
        cells = [
            f"{station}, {zone}" for station in self.pairs.stations for zone in self.pairs.zones
        ]
        labels = {RELATIVE_BIAS: cells, RANGE: self.pairs.zones, CORRELATION: self.effects.gaps}
        return labels.get(name, [])
