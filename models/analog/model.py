"""Hierarchical analog forecasting of counts (McDermott, Wikle and Millspaugh)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from envbayes.data.bases.embedding import Distance
from envbayes.data.core.errors import Problems
from envbayes.data.readers.counts import as_counts
from envbayes.inference.core.declarations import Variant
from envbayes.inference.core.estimators import Estimator, StepMethods
from envbayes.inference.core.priors import Prior, PriorOrConstant
from envbayes.inference.core.support import log_density
from envbayes.inference.forecast.model import CountForecast
from envbayes.inference.forecast.split import Split, TimeLike
from envbayes.inference.mcmc.settings import Sampler
from envbayes.inference.steps import Step
from envbayes.models.analog import narrative
from envbayes.models.analog.data import history
from envbayes.models.analog.data.forcing import as_forcing
from envbayes.models.analog.data.inputs import AnalogData, Latents, build_data
from envbayes.models.analog.data.search import Neighbours, Search
from envbayes.models.analog.graph import memory as memory_graph
from envbayes.models.analog.options import (
    PAPER_NEIGHBOURS,
    PARAMETERS,
    AnalogOptions,
    AnalogSources,
    FamilyName,
    ForcingBasis,
)
from envbayes.models.analog.published import data as published_data
from envbayes.models.analog.published import graph as published_graph
from envbayes.models.analog.published import steps as published_steps
from envbayes.models.analog.published.results import CalibratedFit, PublishedFit
from envbayes.models.analog.results.base import AnalogFit
from envbayes.models.analog.results.memory import MemoryFit
from envbayes.models.analog.sampler import setup

type Starts = tuple[np.ndarray, dict[str, np.ndarray]]  # coefficients, and values of some scalars

MEMORY_PARAMETERS = (
    "analog_weight",
    "persistence",
    "smoothness",
    "common_variance",
    "level_decay",
    "level_shrinkage",
)


@dataclass(frozen=True, kw_only=True)
class AnalogVariant(Variant):
    """A model of the counts. The variants share only the forcing and the search for analogs.

    Its `priors` also name the parameters that it has beyond the shared ones.

    Attributes
    ----------
    has_memory
        Whether each time follows from earlier ones, and so takes its analogs only from them.
    area_weights
        Whether the forcing's cells are weighted by their area.
    plan_latents, learn_basis, build_graph, assign_steps, draw_starts
        Its part in the model's `build_data`, `prepare`, `build_graph`, `steps` and `starts`.
    """

    has_memory: bool
    area_weights: bool = True
    plan_latents: Callable[[Split, int | None], Latents]
    learn_basis: Callable[[AnalogData], xr.Dataset]
    build_graph: Callable[
        [AnalogData, xr.Dataset, Neighbours, Mapping[str, PriorOrConstant]], pm.Model
    ]
    assign_steps: Callable[[pm.Model, AnalogData, xr.Dataset, Neighbours, str], list[Step]]
    draw_starts: Callable[[AnalogData, xr.Dataset, int, np.random.Generator], Starts]


def _estimators(fit_class: type[AnalogFit], **hmc_defaults: int) -> dict[str, Estimator]:
    return {
        "hmc": StepMethods(fit_class, defaults=hmc_defaults),
        "metropolis": StepMethods(fit_class, defaults={"draws": 5000}),
    }


MEMORY = AnalogVariant(
    options={"family": "negative_binomial", "distance": ("procrustes", "euclidean")},
    priors={name: PARAMETERS[name].default for name in MEMORY_PARAMETERS},
    has_memory=True,
    plan_latents=history.plan_latents,
    learn_basis=history.learn_basis,
    build_graph=memory_graph.build_graph,
    assign_steps=setup.assign_steps,
    draw_starts=setup.draw_starts,
)
PUBLISHED = AnalogVariant(
    options={"family": "poisson", "distance": ("procrustes",)},
    priors={
        "n_lags": Prior("DiscreteUniform", lower=30, upper=60),
        "process_variance": Prior("InverseGamma", alpha=0.001, beta=0.001),
    },
    estimators=_estimators(PublishedFit, tune=250),
    has_memory=False,
    area_weights=False,
    plan_latents=published_data.plan_latents,
    learn_basis=published_data.learn_basis,
    build_graph=published_graph.build_graph,
    assign_steps=published_steps.assign_steps,
    draw_starts=published_steps.draw_starts,
)
CALIBRATED = replace(PUBLISHED, estimators=_estimators(CalibratedFit, tune=250), area_weights=True)


class AnalogForecast(CountForecast[AnalogOptions, AnalogData, AnalogFit]):
    """Forecasts counts from their own past, and from the times whose climate took a like course.

    Parameters
    ----------
    counts
        A long table with `site`, `time` and `count` (and any of `lon`, `lat`, `effort` and
        `region`), a wide table of sites and times, or what `envbayes.read_counts` returns. NaN
        means not surveyed.
    forcing
        A monthly (time, lat, lon) field, such as `envbayes.read_grid` returns; or climate indices,
        as a table with dates or from `envbayes.read_indices`.
    priors
        A `Prior` or a constant for any parameter in `model.priors`.
    target
        The year, or date, to predict. By default the first that all the counts inform.
    survey_month
        The month of a yearly survey.
    lead
        Months from the forecast's origin to the survey. Nothing after the origin is used.
    hindcast
        Whether to learn from the surveys after the target too.
    variant
        Analogs with "memory" (also called "default"); the "published" model; or that one with
        "calibrated" intervals.
    family
        "negative_binomial" or "poisson"; either may start "zero_inflated_". By default the first
        with memory, and the second without.
    n_basis
        Spatial patterns of the counts. By default 64 with memory and 14 without, or fewer.
    forcing_basis
        One or more of "eof", "laplacian", "lle", "diffusion" and "kernel_pca".
    n_eofs
        Modes of each forcing basis. By default 16, or fewer if the forcing is small.
    n_neighbours
        The neighbour counts over which the "laplacian" and "lle" bases are sampled.
    distance
        Compare trajectories by shape ("procrustes"), by position ("euclidean"), or both. By default
        both with memory, and by shape without.
    base_period
        The first and last month of the normal climate. By default, all months up to the origin.
    method
        The sampler: "hmc", or the paper's much slower "metropolis". The posterior is the same.
    **aliases
        `data_model` is another name for `family`.

    Examples
    --------
    >>> fit = eb.AnalogForecast(counts, forcing, target=2009, survey_month=5, lead=12).fit(seed=1)
    >>> fit.forecast()
    >>> fit.analogs()
    """

    name = "analog"
    title = "Analog forecast"
    parameters = PARAMETERS
    sources_class = AnalogSources
    options_class = AnalogOptions
    variants = {"memory": MEMORY, "calibrated": CALIBRATED, "published": PUBLISHED}
    estimators = _estimators(MemoryFit, tune=200, draws=1500)

    variant: AnalogVariant

    def __init__(
        self,
        counts: pd.DataFrame | xr.DataArray,
        forcing: xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series,
        *,
        priors: Mapping[str, Any] | None = None,
        target: TimeLike | None = None,
        survey_month: int = 5,
        lead: int = 12,
        hindcast: bool = False,
        variant: Literal["default", "memory", "calibrated", "published"] = "memory",
        family: FamilyName | None = None,
        n_basis: int | None = None,
        forcing_basis: ForcingBasis | Sequence[ForcingBasis] = ("eof",),
        n_eofs: int | None = None,
        n_neighbours: int | Sequence[int] = PAPER_NEIGHBOURS,
        distance: Distance | Sequence[Distance] | None = None,
        base_period: Sequence[str | int] | None = None,
        method: Literal["hmc", "metropolis"] = "hmc",
        **aliases: Any,
    ) -> None:
        super().__init__(locals())

    @cached_property
    def search(self) -> Search:
        """The distances between the forcing's trajectories, and each time's nearest candidates."""
        return Search(self.data, self.prepared)

    @staticmethod
    def convert_inputs(inputs: dict[str, Any], columns: dict[str, Any]) -> dict[str, Any]:
        problems = Problems()
        with problems.gather():
            counts = as_counts(inputs["counts"])
        with problems.gather():
            forcing = as_forcing(inputs["forcing"])
        problems.raise_any()
        return {"counts": counts, "forcing": forcing}

    def build_data(self) -> AnalogData:
        options = self.resolved_options
        split = Split(self.inputs["counts"], options)
        return build_data(
            self.inputs["counts"],
            self.inputs["forcing"],
            split,
            self.variant.plan_latents(split, options.n_basis),
            options,
            has_memory=self.variant.has_memory,
            variant_priors=self.variant.priors,
            given_priors=self.given_priors,
        )

    def parameter_names(self) -> list[str]:
        return list(self.data.default_priors)

    def default_priors(self) -> dict[str, PriorOrConstant]:
        return dict(self.data.default_priors)

    def prepare(self, sampler: Sampler, progressbar: bool) -> xr.Dataset:
        data = self.data
        scores = data.forcing.reduce(data.embeddings, data.n_eofs, self.variant.area_weights)
        basis = self.variant.learn_basis(data)
        return scores.merge(basis).assign_coords(
            site=data.split.training.site.to_numpy(),
            component=np.arange(1, basis.sizes["component"] + 1),
        )

    def build_graph(self) -> pm.Model:
        neighbours = self.search.neighbours
        return self.variant.build_graph(self.data, self.prepared, neighbours, self.priors)

    def steps(self) -> list[Step]:
        method = self.resolved_options.method
        return self.variant.assign_steps(
            self.graph, self.data, self.prepared, self.search.neighbours, method
        )

    def starts(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
        coefficients, plausible = self.variant.draw_starts(self.data, self.prepared, chains, rng)
        plausible |= self.data.grids
        plausible["bandwidth"] = rng.lognormal(np.log(0.05), 1, 100)
        starts = {"coefficients": coefficients}
        # A parameter whose prior allows none of its plausible values is left to PyMC.
        for name, values in plausible.items():
            if name in self.priors and self.graph[name] in self.graph.free_RVs:
                allowed = values[np.isfinite(log_density(self.priors[name], values))]
                if len(allowed):
                    starts[name] = rng.choice(allowed, chains)
        return [{name: values[n] for name, values in starts.items()} for n in range(chains)]

    def backtest_finding(self, folds: pd.DataFrame) -> str:
        return narrative.over_folds(folds)
