"""The paper's model: analogs of the coefficients of a non-negative factorisation."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr

from envbayes.data.bases.nmf import offset_nmf
from envbayes.data.core.errors import InputError
from envbayes.inference.core.priors import Prior, PriorOrConstant
from envbayes.models.analog.published import graph, steps
from envbayes.models.analog.published.results import COUNTS_PER_COEFFICIENT, PaperFit, typical_total
from envbayes.models.analog.variant import Variant

if TYPE_CHECKING:
    from envbayes.models.analog.model import AnalogForecast

PAPER_N_BASIS = 14


class Paper(Variant):
    fit_class = PaperFit
    family = "poisson"
    distances = ("procrustes",)
    remembers = False
    priors: ClassVar[dict[str, PriorOrConstant]] = {
        "n_lags": Prior("DiscreteUniform", lower=30, upper=60),
        "process_variance": Prior("InverseGamma", alpha=0.001, beta=0.001),
    }

    def __init__(self, model: AnalogForecast) -> None:
        super().__init__(model)
        self.times = self.split.times
        if np.ptp(self.split.timeline.months(self.times)) < 24:
            raise InputError(
                "counts: span less than two years, so some have no analog a year or more away. "
                'Add counts, or use the "memory" variant.'
            )
        self.n_basis = self._count_basis(model.options.n_basis)

    def sampler(self) -> dict[str, Any]:
        return {"tune": 250} if self.model.options.method == "hmc" else {"draws": 5000}

    def prepare(self) -> xr.Dataset:
        factors = offset_nmf(self.split.training.to_numpy(), self.n_basis, self.split.exposure)
        return xr.Dataset(
            {
                "basis": (("site", "component"), factors.basis),
                "offset": ("site", factors.offset),
                "nmf_coefficients": (("time", "component"), factors.coefficients),
            },
            {"time": self.times},
        )

    def build_graph(self, coords: dict[str, Any]) -> pm.Model:
        model = self.model
        return graph.build(
            self.split,
            model.prepared,
            model.neighbours,
            model.family,
            model.priors,
            model.grids,
            coords,
        )

    def steps(self) -> list[Any]:
        model = self.model
        terms = steps.Terms(self.split, model.prepared, model.neighbours, list(model.priors))
        return steps.assign(model.graph, terms, model.grids, model.options.method)

    def starts(
        self, chains: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        fitted = self.model.prepared.nmf_coefficients.to_numpy()
        small = 0.01 * fitted.mean()
        variance = fitted.var(axis=0).mean() + small**2
        coefficients = (fitted + small) * rng.lognormal(0, 0.1, (chains, *fitted.shape))
        return coefficients, {"process_variance": rng.lognormal(np.log(variance), 1, 100)}

    def _count_basis(self, given: int | None) -> int:
        n_sites, n_times = self.split.training.shape
        most = min(n_times - 1, n_sites)  # the offset takes one time's freedom
        if given is None:
            supported = min(n_sites // 2, int(typical_total(self.split) // COUNTS_PER_COEFFICIENT))
            return min(PAPER_N_BASIS, most, max(supported, 1))
        if given > most:
            raise InputError(
                f"options.n_basis: is {given}, but {n_times} training {self.split.timeline.noun}s "
                f"at {n_sites:,} sites allow at most {most} basis vectors. Lower it, or omit it."
            )
        return given
