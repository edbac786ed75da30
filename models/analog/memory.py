"""The default variant: a site's level, a lasting anomaly, and the analogs."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr

from envbayes.data.bases.nmf import site_means
from envbayes.data.bases.spatial import spatial_basis
from envbayes.data.core.errors import InputError
from envbayes.inference.core.priors import PriorOrConstant
from envbayes.inference.distributions.dispersion import Dispersion
from envbayes.models.analog.data.history import Basis, History, later_times
from envbayes.models.analog.graph import memory as graph
from envbayes.models.analog.options import PARAMETERS
from envbayes.models.analog.results.memory import MemoryFit
from envbayes.models.analog.sampler import metropolis
from envbayes.models.analog.sampler import process_kernels as kernels
from envbayes.models.analog.sampler.density import LEVEL, Density
from envbayes.models.analog.sampler.sweep import MemorySweep, Priors
from envbayes.models.analog.variant import Variant

if TYPE_CHECKING:
    from envbayes.models.analog.model import AnalogForecast

MAX_PATTERNS = 64
# The analogs act on the patterns that hold this much of the counts' changes. The many minor ones
# are mostly local noise, and would outvote the few that a climate drives.
FORCED_SHARE = 0.75
OWN = ("analog_weight", "persistence", "smoothness", "common_variance", *LEVEL)


class Memory(Variant):
    fit_class = MemoryFit
    family = "negative_binomial"
    distances = ("procrustes", "euclidean")
    remembers = True
    priors: ClassVar[dict[str, PriorOrConstant]] = {name: PARAMETERS[name].default for name in OWN}

    def __init__(self, model: AnalogForecast) -> None:
        super().__init__(model)
        self.times, n_sites = later_times(self.split), self.split.training.sizes["site"]
        if len(self.times) < 3:
            raise InputError(
                f"counts: return to a site counted before at only {len(self.times)} training "
                "times, but at least 3 are needed. Check that the `site` ids repeat."
            )
        self.n_basis = model.options.n_basis or min(MAX_PATTERNS, -(-n_sites // 3))
        if self.n_basis > n_sites:
            raise InputError(
                f"options.n_basis: is {self.n_basis}, but there are only {n_sites:,} sites. Lower "
                "it, or leave it out."
            )
        if "lon" not in model.counts.coords:
            model.notes.append(
                "The sites have no `lon` and `lat`, so anomalies are shared only within any "
                "regions and along patterns that the counts show clearly."
            )

    @cached_property
    def history(self) -> History:
        return History.of(self.split, self.times, self.model.allowed(self.times).sum(axis=1))

    @cached_property
    def basis(self) -> Basis:
        return Basis.of(self.model.prepared)

    def density(self) -> Density:
        return Density(self.history, self.basis, self.model.neighbours)

    def sampler(self) -> dict[str, Any]:
        return (
            {"tune": 200, "draws": 1500} if self.model.options.method == "hmc" else {"draws": 5000}
        )

    def prepare(self) -> xr.Dataset:
        counts, exposure = self.split.training, self.split.exposure
        rates, seen = counts / exposure, counts.notnull().to_numpy()
        # A site is weighted by what its counts tell about their log mean.
        mean = site_means(rates.to_numpy())[:, None] * exposure
        linear, quadratic = Dispersion.learn(counts.to_numpy()[seen], mean[seen])
        weights = (seen * mean / (1 + linear + quadratic * mean)).sum(axis=1)
        weights /= weights.sum()
        patterns, common, spectrum, shares = spatial_basis(rates, weights, self.n_basis)
        is_common = np.arange(len(shares)) < len(common)
        return xr.Dataset(
            {
                "basis": (("site", "component"), patterns),
                "spectrum": ("component", np.append(common, spectrum)),
                "is_common": ("component", is_common),
                "is_forced": ("component", is_common | (shares.cumsum() - shares < FORCED_SHARE)),
                "site_weight": ("site", weights),
            }
        )

    def build_graph(self, coords: dict[str, Any]) -> pm.Model:
        model = self.model
        return graph.build(
            self.history,
            self.basis,
            model.neighbours,
            model.family,
            model.priors,
            model.grids,
            coords,
        )

    def steps(self) -> list[Any]:
        model = self.model
        graph, density, names = model.graph, self.density(), list(model.priors)
        if model.options.method == "metropolis":
            return metropolis.assign(graph, density, names, model.grids)
        return [
            MemorySweep(graph.free_RVs, density, Priors(graph, names, model.grids), model=graph)
        ]

    def starts(
        self, chains: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        level = kernels.level_of(self.history, self.basis, 0.7, 0.3).coefficients
        candidates = {name: rng.uniform(0.2, 0.8, 100) for name in ("analog_weight", "persistence")}
        candidates |= {
            "level_decay": rng.uniform(0.5, 0.9, 100),
            "common_variance": rng.lognormal(-2, 0.5, 100),
            "level_shrinkage": rng.lognormal(-1, 0.5, 100),
            "process_variance": rng.lognormal(-2, 0.5, 100),
            "dispersion_linear": rng.lognormal(0, 0.5, 100),
            "dispersion_quadratic": rng.lognormal(-2, 0.5, 100),
            "smoothness": rng.lognormal(0, 0.2, 100),
        }
        return level + rng.normal(0, 0.01, (chains, *level.shape)), candidates
