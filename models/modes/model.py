"""A field's leading modes, and a regression with ARMA errors for each."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from envbayes.data.core.errors import InputError, listing, log
from envbayes.data.grids.fields import SMALL, as_field, require_months
from envbayes.data.readers.indices import as_indices
from envbayes.data.time.months import months_of
from envbayes.inference.core.legacy import Model
from envbayes.inference.core.priors import Prior, PriorOrConstant, element_priors, split_prior
from envbayes.inference.logp.likelihood import CompiledLikelihood
from envbayes.inference.logp.target import Target
from envbayes.inference.mcmc import nuts
from envbayes.inference.mcmc.settings import Sampler
from envbayes.models.modes.data import patterns
from envbayes.models.modes.data.terms import Terms
from envbayes.models.modes.graph import build as graph
from envbayes.models.modes.options import (
    AR,
    COEFFICIENTS,
    MA,
    PARAMETERS,
    SIGMA,
    ModesOptions,
    ModesSources,
)
from envbayes.models.modes.published import maximum as arma
from envbayes.models.modes.published.estimate import ModesEstimate, estimate
from envbayes.models.modes.results.posterior import ModesFit
from envbayes.models.modes.simulate import write_example

ORDER = (2, 1)
MIN_MONTHS, MAX_MONTHS = 36, 12_000
WIDTH = 2.5  # of a coefficient's prior, in the series' sds for one of its term's


class Modes(Model[ModesOptions, Any]):
    """Finds a monthly field's leading patterns, and what drives each.

    Parameters
    ----------
    field
        A (time, lat, lon) array, in memory or in Dask chunks, as from `envbayes.read_field`.
    indices
        Climate indices: a data frame with dates, or what `envbayes.read_indices` gives.
    series
        A single monthly series, in place of a field.
    priors
        A `Prior` or a constant for any parameter in `model.priors`.
    **options
        `n_modes`, `lags`, `events` and the rest that `envbayes init modes` lists.
    """

    name = "modes"
    title = "Climate modes and their drivers"
    parameters = PARAMETERS
    sources_class = ModesSources
    options_class = ModesOptions
    target_accept = 0.9

    def __init__(
        self,
        field: xr.DataArray | xr.Dataset | pd.Series | None = None,
        indices: pd.DataFrame | pd.Series | xr.DataArray | None = None,
        series: pd.Series | xr.DataArray | None = None,
        *,
        priors: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(priors, options)
        self.fit_class = ModesFit if self.options.bayesian else ModesEstimate
        if (field is None) == (series is None):
            raise InputError("data: give a `field` or a `series`, and not both.")
        if field is not None and not isinstance(field, xr.Dataset) and field.ndim == 1:
            field, series = None, field
        self.field: Any = None
        if series is not None:
            self.data = {"series": _as_series(series)}
        elif isinstance(field, xr.Dataset) and "outline" in field.attrs:
            self.field, self.data = field, {"field": field}
        elif isinstance(field, xr.Dataset | xr.DataArray):
            self.field = whole = as_field(field)
            # A large field is not copied into a saved fit, which needs only its modes.
            outline = xr.Dataset(coords=whole.coords, attrs=whole.attrs | {"outline": 1})
            self.data = {"field": whole if whole.size <= SMALL else outline}
        else:
            raise InputError("field: give an xarray DataArray, as `read_field` returns.")
        (source,) = self.data.values()
        self.months, self.units = months_of(source["time"]), source.attrs.get("units", "")
        if not MIN_MONTHS <= len(self.months) <= MAX_MONTHS:
            raise InputError(
                f"there are {len(self.months):,} months. Give {MIN_MONTHS} to {MAX_MONTHS:,}."
            )
        patterns.base_months(self.months, self.options)
        known = None if indices is None else as_indices(indices, "indices")
        self.data |= {} if known is None else {"indices": known}
        self.terms, self.order = (
            Terms(self.months, known, self.options),
            self.options.order or ORDER,
        )
        self.note_unused(self._prior_names())

    @classmethod
    def write_example(cls, folder: Path) -> Path:
        return write_example(folder)

    def prepare(self) -> xr.Dataset:
        if isinstance(self.field, xr.Dataset):
            raise InputError("field: was too large to save with the fit. Read it again.")
        if self.field is None:
            found = patterns.of_series(self.data["series"][:, 0], self.options)
        else:
            found = patterns.decompose(self.field, self.options)
        if self.options.bayesian:
            counts = (arma.best_harmonics(y, self.terms, (1, 0)) for y in found["series"].values)
            found.attrs["harmonics"] = max(counts)
        return found

    @property
    def series(self) -> np.ndarray:
        """(mode, time)."""
        return self.prepared["series"].to_numpy()

    @cached_property
    def design(self) -> pd.DataFrame:
        """Under maximum likelihood, it has every term that a mode may choose."""
        return self.terms(self.months, self.harmonics)

    @property
    def harmonics(self) -> int:
        return int(self.prepared.attrs.get("harmonics", self.terms.most_harmonics))

    @cached_property
    def coords(self) -> dict[str, list[Any]]:
        ar, ma = ([*range(1, size + 1)] for size in self.order)
        modes = self.prepared["mode"].values.tolist()
        return {"mode": modes, "term": [*self.design], "ar_lag": ar, "ma_lag": ma}

    @cached_property
    def likelihood(self) -> CompiledLikelihood:
        return graph.likelihood(self.series, self.design.to_numpy(), self.order)

    def default_priors(self) -> dict[str, PriorOrConstant]:
        if not self.options.bayesian:
            return {}
        sd, centres = float(f"{self.series.std():.2g}"), np.zeros(self.design.shape[1])
        # Powers of two, so that like data share their compiled priors.
        widths = WIDTH * sd / 2 ** np.log2(np.append(0.5, self.design.std()[1:])).round()
        centres[0] = round(self.series.mean() / sd, 1) * sd + 0.0
        priors = super().default_priors() | {
            COEFFICIENTS: Prior("Normal", mu=centres, sigma=widths),
            SIGMA: Prior("HalfNormal", sigma=sd),
        }
        return {name: priors[name] for name in self.likelihood.inputs}

    def scalar_priors(self) -> dict[str, PriorOrConstant]:
        found: dict[str, PriorOrConstant] = {}
        for name, prior in self.priors.items():
            cells = pd.MultiIndex.from_product([self.coords[dim] for dim in graph.DIMS[name]])
            found |= element_priors(name, prior, (", ".join(map(str, cell)) for cell in cells))
        return found

    def default_sampler(self) -> dict[str, Any]:
        return {"tune": 500, "draws": 1500}

    def build_graph(self) -> pm.Model:
        if not self.options.bayesian:
            raise InputError('maximum likelihood has no graph. Set method = "bayes".')
        for name, prior in self.given_priors.items():
            labels = self.coords[graph.DIMS[name][-1]]
            if len(split_prior(prior)) not in (1, len(labels)):
                raise InputError(
                    f"priors.{name}: give one value, or one for each of {listing(labels, 20)}."
                )
        coords = {**self.coords, "time": self.prepared["time"].to_numpy()}
        return graph.build(self.likelihood, coords, self.priors)

    def target(self) -> Target:
        """Build what NUTS samples.

        Returns
        -------
        Target
            Its chains start around the least-squares coefficients.
        """
        start = {COEFFICIENTS: np.linalg.lstsq(self.design, self.series.T)[0].T}
        return Target(self.graph, self.likelihood, start)

    def draw(self, sampler: Sampler, progressbar: bool) -> xr.DataTree:
        for note in patterns.notes(self.prepared):
            log.warning(note)
        if not self.options.bayesian:
            return estimate(self)
        target = self.target()
        idata = nuts.sample(self.graph, target, sampler, progressbar, self.target_accept)
        idata["observed_data"] = self.prepared[["series"]].drop_attrs()
        return idata

    def _rebuild(self, priors: Mapping[str, Any], options: Mapping[str, Any]) -> Self:
        data: dict[str, Any] = self.data | {"field": self.field}
        return type(self)(**data, priors=priors, **self.options.model_dump() | {**options})

    def _prior_names(self) -> list[str]:
        absent = {AR: not self.order[0], MA: not self.order[1]}
        return [name for name in PARAMETERS if self.options.bayesian and not absent.get(name)]


def _as_series(series: Any) -> xr.DataArray:
    found = as_indices(series, "series", monthly=True)
    if found.sizes["index"] > 1:
        raise InputError(f"series: has {listing(found['index'].values)}. Name one as `value`.")
    months = months_of(found.time)[found[:, 0].notnull()]
    require_months(months, np.arange(months[0], months[-1] + 1), "series")
    return found.dropna("time")
