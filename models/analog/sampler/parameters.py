"""The memory variant's continuous parameters as one vector, with their priors."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from envbayes.inference.logp.prior_logp import PriorLogp
from envbayes.models.analog.graph.regions import RegionParams
from envbayes.models.analog.graph.sites import SiteParams

RIDGE = "dispersion_linear_log__", "dispersion_quadratic_log__"
VARIANCE = "common_variance_log__"


class Params(NamedTuple):
    """The continuous parameters, on their natural scale."""

    sites: SiteParams
    regions: RegionParams
    zero_share: float
    effects: tuple[float, ...]


class ContinuousPriors:
    """The graph's continuous parameters and their log prior, as functions of one vector.

    Parameters
    ----------
    typical_count
        If given, the vector holds the log of both dispersions' sum at this count, and the log of
        their ratio. The counts fix the sum, so their own logs lie along a bent ridge. The change
        has a Jacobian of 1.

    Attributes
    ----------
    start
        The vector at the priors' centres.
    variables
        The free variables in the vector.
    slots
        The indices in the vector of each value variable.
    regional
        For each of `RegionParams` that is a function of one element, its place there and the
        element's index.
    """

    def __init__(
        self,
        graph: pm.Model,
        names: Sequence[str],
        integers: Sequence[str],
        typical_count: float | None = None,
    ) -> None:
        left_out = ["counts", "coefficients", *integers]
        self.variables = [variable for variable in graph.free_RVs if variable.name not in left_out]
        self.prior = PriorLogp(graph, left_out, [name for name in names if name not in integers])
        self.slots = self.prior.slots
        self.ridge: list[int] = []
        if typical_count and all(name in self.slots for name in RIDGE):
            self.ridge = [int(self.slots[name]) for name in RIDGE]
            self.log_count = math.log(typical_count)
        self.start = self._straightened(self.prior.start)

        defaults = SiteParams._field_defaults | RegionParams._field_defaults
        defaults["zero_inflation"] = 0.0
        places = self.prior.places
        self.fields = [*SiteParams._fields, *RegionParams._fields, "zero_inflation"]
        self.defaults = np.array([defaults.get(name, np.nan) for name in self.fields])
        self.in_use = [n for n, name in enumerate(self.fields) if name in names]
        self.sources = [int(places[self.fields[n]]) for n in self.in_use]
        self.effects = places.get("effects", np.empty(0, dtype=int))

        self.regional: dict[int, int] = {}
        # With the bandwidth first, a subchain's other moves need not average the analogs again.
        for name in sorted(RegionParams._fields, key=lambda name: name != "bandwidth"):
            slot = RegionParams._fields.index(name)
            if name in names:
                # Its own hyperparameters are not its parents in this sense, so look no further.
                above = ancestors([graph[name]], blockers=self.variables)
                parents = [variable for variable in above if variable in self.variables]
                if len(parents) == 1:
                    self.regional[slot] = int(self.slots[graph.rvs_to_values[parents[0]].name])

    def vector(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        """The parameters in one of PyMC's points."""
        vector = np.empty(len(self.prior.start))
        for name, index in self.slots.items():
            vector[index] = point[name]
        return self._straightened(vector)

    def point(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """The inverse of `vector`."""
        vector = self._bent(vector)
        return {name: np.array(vector[index]) for name, index in self.slots.items()}

    def read(self, vector: np.ndarray) -> tuple[float, Params]:
        """The log prior, and the parameters."""
        vector = self._bent(vector)
        natural = self.prior.values(vector)
        values = self.defaults.copy()
        values[self.in_use] = natural[self.sources]
        *scalars, zero_share = values.tolist()
        n_site = len(SiteParams._fields)
        sites, regions = SiteParams(*scalars[:n_site]), RegionParams(*scalars[n_site:])
        params = Params(sites, regions, zero_share, tuple(natural[self.effects].tolist()))
        logp = self.prior.logp(vector) if len(vector) else 0.0
        # Far out in a tail a share rounds to 1, or a scale to 0, and the densities break down.
        shares = regions.persistence, regions.momentum, regions.regional_momentum
        valid = max(*shares, zero_share, sites.site_gain) < 1 and regions.bandwidth > 1e-100
        return (logp if valid and math.isfinite(logp + sum(scalars)) else -math.inf), params

    @property
    def can_trade(self) -> bool:
        """Whether `traded` has the parameters that it needs."""
        return bool(self.ridge) and VARIANCE in self.slots

    def traded(self, vector: np.ndarray, change: float) -> np.ndarray:
        """The vector with noise moved from the dispersion to the common anomaly.

        The log of their ratio rises by `change`, and the variance of one typical count's log stays
        as it is. This has a Jacobian of 1, and the opposite change undoes it.
        """
        elements = [int(self.slots[VARIANCE]), self.ridge[0]]
        parts = vector[elements] - [0, self.log_count]
        moved = vector.copy()
        moved[elements] += np.logaddexp(*parts) - np.logaddexp(parts[0] + change, parts[1])
        moved[elements[0]] += change
        return moved

    def _straightened(self, values: np.ndarray) -> np.ndarray:
        """The vector, from the graph's unconstrained values."""
        vector = values.copy()
        if self.ridge:
            linear, quadratic = values[self.ridge] + [0, self.log_count]
            vector[self.ridge] = np.logaddexp(linear, quadratic), linear - quadratic
        return vector

    def _bent(self, vector: np.ndarray) -> np.ndarray:
        """The inverse of `_straightened`."""
        values = vector.copy()
        if self.ridge:
            total, ratio = vector[self.ridge]
            quadratic = total - np.logaddexp(0, ratio)
            values[self.ridge] = quadratic + ratio, quadratic - self.log_count
        return values
