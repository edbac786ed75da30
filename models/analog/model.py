"""Hierarchical analog forecasting of counts (McDermott, Wikle and Millspaugh)."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from envbayes.data.bases.embedding import embed
from envbayes.data.core.errors import InputError, Problems, listing
from envbayes.data.readers.counts import as_counts
from envbayes.inference.core.priors import Prior, PriorOrConstant
from envbayes.inference.core.support import Support, log_density, prior_grid
from envbayes.inference.distributions.families import get_family
from envbayes.inference.forecast.model import CountForecast
from envbayes.inference.forecast.split import Split
from envbayes.models.analog import narrative
from envbayes.models.analog.data.forcing import Embedding, Forcing, as_forcing
from envbayes.models.analog.data.search import Neighbours, Search, View
from envbayes.models.analog.graph.noise import prior_names
from envbayes.models.analog.memory import Memory
from envbayes.models.analog.options import (
    PAPER_MAX_ANALOGS,
    PARAMETERS,
    AnalogOptions,
    AnalogSources,
)
from envbayes.models.analog.published.data import Paper
from envbayes.models.analog.results.base import AnalogFit
from envbayes.models.analog.simulate import write_example

MONTHS_APART = 12  # nearer surveys share their trajectory, and would be analogs for that alone


class AnalogForecast(CountForecast[AnalogOptions, AnalogFit]):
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
    **options
        `target`, `lead`, `variant`, `forcing_basis` and more. `envbayes init analog` explains each.
    """

    name = "analog"
    title = "Analog forecast"
    parameters = PARAMETERS
    sources_class = AnalogSources
    options_class = AnalogOptions

    def __init__(
        self,
        counts: pd.DataFrame | xr.DataArray,
        forcing: xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series,
        *,
        priors: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        problems = Problems()
        with problems.gather():
            super().__init__(priors, options)
        with problems.gather():
            self.counts = as_counts(counts)
        with problems.gather():
            field = as_forcing(forcing)
        problems.raise_any()
        self.data = {"counts": self.counts, "forcing": field}

        given, kind = self.options, Memory if self.options.variant == "memory" else Paper
        self.split = split = Split(self.counts, given)
        self.notes += split.notes
        self.variant, self.fit_class = kind(self), kind.fit_class
        self.family = get_family(given.family or kind.family, link="identity")
        self.views = [
            View(*view) for view in product(given.forcing_basis, given.distance or kind.distances)
        ]
        self.embeddings = list(
            dict.fromkeys(v.embedding(n) for v in self.views for n in given.n_neighbours)
        )
        origins = split.origins(
            [*self.variant.times, *split.between(split.times[-1], split.target), split.target]
        )
        self.forcing = Forcing(field, int(origins.max()), given.base_period)
        self.notes += self.forcing.notes

        self.grids: dict[str, np.ndarray] = {}
        for name in self.given_priors.keys() - self.default_priors().keys():
            problems.add(
                f"priors.{name}: is no parameter of the {given.variant} variant with these "
                f"options, which has {listing(self.default_priors(), limit=20)}. Remove it."
            )
        for name, (support, reason) in self._supports().items():
            with problems.gather():
                self._add_grid(name, support, reason)
        with problems.gather():
            self.forcing.require(origins, self.grids.get("n_lags", [1])[-1])
            self.forcing.check_base_period()
            self.n_eofs = self.forcing.count_modes(given.n_eofs, self.embeddings)
        problems.raise_any()

    @classmethod
    def write_example(cls, folder: Path) -> Path:
        return write_example(folder)

    def trajectories(self, ticks: Sequence[int], n_lags: int, embedding: Embedding) -> np.ndarray:
        """The forcing's scores (time, lag, mode) that lead up to each time's origin."""
        return embed(self.prepared[embedding.key].to_numpy(), self._ends(ticks, n_lags), n_lags)

    def distances(self, tick: int) -> np.ndarray:
        """Squared distances (row, 1, candidate) from any time."""
        return self.search.from_origins(self._ends([tick], self.grids["n_lags"][-1]))

    def allowed(self, ticks: Any, outside: bool = False) -> np.ndarray:
        """Which candidates may be each time's analogs. A time `outside` training is predicted."""
        times, months = self.variant.times, self.split.timeline.months
        apart = np.abs(months(ticks)[:, None] - months(times)) >= MONTHS_APART
        if self.variant.remembers and not (outside and self.options.hindcast):
            return apart & np.array([self.split.known(times, tick) for tick in ticks])
        return apart

    def nearest(self, distances: np.ndarray, allowed: np.ndarray) -> Neighbours:
        return self.search.nearest(distances, allowed, int(self.grids["n_analogs"][-1]))

    @cached_property
    def search(self) -> Search:
        scores = {one: self.prepared[one.key].to_numpy() for one in self.embeddings}
        lags = self.grids["n_lags"]
        candidates = self._ends(self.variant.times, lags[-1])
        given = self.views, self.options.n_neighbours, lags, candidates
        return Search(scores, *given, scale_all=self.variant.remembers)

    @cached_property
    def neighbours(self) -> Neighbours:
        """The nearest candidates of each candidate."""
        return self.nearest(self.search.between_candidates(), self.allowed(self.variant.times))

    def default_priors(self) -> dict[str, PriorOrConstant]:
        names = [
            "n_lags",
            "bandwidth",
            "process_variance",
            *prior_names(self.family),
        ]
        priors = {name: PARAMETERS[name].default for name in names} | self.variant.priors
        for name, (support, _) in self._supports().items():
            if name != "n_lags":
                most = (
                    min(support.upper, PAPER_MAX_ANALOGS) if name == "n_analogs" else support.upper
                )
                priors[name] = Prior("DiscreteUniform", lower=support.lower, upper=most)
        return {name: priors[name] for name in PARAMETERS if name in priors}

    def default_sampler(self) -> dict[str, Any]:
        return self.variant.sampler()

    def prepare(self) -> xr.Dataset:
        area_weights = self.options.variant != "published"
        forcing = self.forcing.reduce(self.embeddings, self.n_eofs, area_weights)
        counts = self.variant.prepare()
        return forcing.merge(counts).assign_coords(
            site=self.split.training.site.to_numpy(),
            component=np.arange(1, counts.sizes["component"] + 1),
        )

    def build_graph(self) -> pm.Model:
        times = self.split.timeline.labels(self.variant.times)
        return self.variant.build_graph(
            {"time": times, "component": self.prepared.component.values}
        )

    def steps(self) -> list[Any]:
        return self.variant.steps()

    def starts(self, chains: int, rng: np.random.Generator) -> list[dict[str, Any]]:
        """Scattered over plausible values, wherever the priors allow."""
        coefficients, candidates = self.variant.starts(chains, rng)
        starts = {"coefficients": coefficients}
        candidates |= self.grids | {"bandwidth": rng.lognormal(np.log(0.05), 1, 100)}
        for name, values in candidates.items():
            if name in self.priors and self.graph[name] in self.graph.free_RVs:
                allowed = values[np.isfinite(log_density(self.priors[name], values))]
                if len(allowed):
                    starts[name] = rng.choice(allowed, chains)
        return [{name: values[n] for name, values in starts.items()} for n in range(chains)]

    def backtest_finding(self, folds: pd.DataFrame) -> str:
        return narrative.over_folds(folds)

    def _ends(self, ticks: Any, n_lags: int) -> np.ndarray:
        """The row of the forcing at which each time's trajectory ends."""
        origins = self.split.origins(ticks)
        self.forcing.require(origins, n_lags)
        return origins - self.forcing.months[0]

    def _supports(self) -> dict[str, tuple[Support, str]]:
        """The values of each whole-number parameter that these data and options allow, and why."""
        n_times, noun = len(self.split.times), self.split.timeline.noun
        shapes = any(view.distance == "procrustes" for view in self.views)
        limits = {
            "n_lags": (3 if shapes else 1, np.inf, "A shape needs three points."),
            "n_analogs": (
                1,
                n_times - 1,
                f"With {n_times} training {noun}s, each has {n_times - 1} others.",
            ),
        }
        if len(self.views) > 1:
            views = listing((" with ".join(view) for view in self.views), limit=10)
            limits["basis_index"] = 0, len(self.views) - 1, f"It picks from: {views}."
        if len(grid := self.options.n_neighbours) > 1 and any(
            one.n_neighbours for one in self.embeddings
        ):
            limits["neighbour_index"] = 0, len(grid) - 1, f"It picks from: {listing(grid, 12)}."
        return {
            name: (Support(low, high, whole=True), why) for name, (low, high, why) in limits.items()
        }

    def _add_grid(self, name: str, support: Support, reason: str) -> None:
        try:
            self.grids[name], cut = prior_grid(self.priors[name], support)
        except InputError as error:
            raise InputError(f"priors.{name}: {error} {reason}") from None
        if cut > 1e-4:
            self.notes.append(
                f"The prior on {name} was cut to {support}, which removed {cut:.2%} of it."
            )
