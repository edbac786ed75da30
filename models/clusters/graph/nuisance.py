"""The area effects' precision or the share of extra zeros: its estimate, posterior and grid."""

import json
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import interpolate, optimize, special

from envbayes.data.core.errors import InputError
from envbayes.inference.core.priors import Prior, PriorOrConstant, dump_prior, parse_prior
from envbayes.inference.core.support import log_density
from envbayes.models.clusters.graph.likelihoods import Likelihood
from envbayes.models.clusters.sampler import quadrature_kernels as kernels

FINE, COARSE = 0.002, 0.25  # steps of the prior's table, and of the likelihood's spline
DROP = 10.0
MIN_NODES, MAX_NODES = 12, 48


class Nuisance:
    """`values` is a fine grid with the `log_prior` on it: one value, if it is fixed or absent."""

    def __init__(self, kind: type[Likelihood], prior: PriorOrConstant | None) -> None:
        self.kind = kind
        if isinstance(prior, Prior):
            self.values, self.log_prior = _tabulate(kind, json.dumps(dump_prior(prior)))
        else:
            self.values, self.log_prior = np.array([self.of(prior or 0.5)]), np.zeros(1)

    @property
    def free(self) -> bool:
        return len(self.values) > 1

    def of(self, natural: Any) -> Any:
        return np.log(natural) if self.kind.kind == kernels.PRECISION else special.logit(natural)

    def scale(self, values: np.ndarray) -> np.ndarray:
        """The effects' sd, or the share. The DIC plugs in its posterior mean."""
        return np.exp(-values / 2) if self.kind.kind == kernels.PRECISION else special.expit(values)

    def typical(self, values: np.ndarray, shares: np.ndarray) -> float:
        mean = shares @ self.scale(values)
        return self.of(mean**-2 if self.kind.kind == kernels.PRECISION else mean)

    def likeliest(self, likelihood: Likelihood, level: bool = True) -> tuple[float, float, float]:
        """With no cluster: the overall level, the nuisance, and the log-likelihood there."""
        low, high = self.values[[0, -1]]
        if not self.kind.nuisance:
            return 0.0, low, 0.0

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            logp, by_shift, by_nuisance = likelihood.score(*point)
            return -logp, -np.array([by_shift.sum(), by_nuisance])

        start = [0, np.clip(2 if self.kind.kind == kernels.PRECISION else -1, low, high)]
        bounds = [(-10 * level, 10 * level), (low, high)]
        found = optimize.minimize(loss, start, jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-7)
        return found.x[0], found.x[1], -found.fun

    def log_posterior(self, likelihood: Likelihood, shift: Any = 0.0) -> np.ndarray:
        """At `values`, with zero as its largest."""
        if not self.free:
            return self.log_prior
        low, high = self.values[[0, -1]]
        knots = np.linspace(low, high, int((high - low) / COARSE) + 4)
        spline = interpolate.CubicSpline(knots, [likelihood.score(shift, one)[0] for one in knots])
        logp = spline(self.values) + self.log_prior
        return logp - logp.max()

    def nodes(
        self, likelihood: Likelihood, shifts: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """An even grid with its log prior masses, which serves the null and any of the `shifts`."""
        if not self.free:
            return self.values, self.log_prior
        posteriors = np.array([self.log_posterior(likelihood, shift) for shift in (0.0, *shifts)])
        low, high = self.values[np.flatnonzero(posteriors.max(axis=0) > -DROP)[[0, -1]]]
        slopes = np.gradient(posteriors.clip(min=-2 * DROP), self.values, axis=1)
        sharpness = np.sqrt((special.softmax(posteriors, axis=1) * slopes**2).sum(axis=1).max())
        size = int(np.clip((high - low) * sharpness, MIN_NODES, MAX_NODES))
        width = max(high - low, FINE) / size
        nodes = low + width * (np.arange(size) + 0.5)
        return nodes, np.interp(nodes, self.values, self.log_prior) + np.log(width)


@lru_cache(16)
def _tabulate(kind: type[Likelihood], prior: str) -> tuple[np.ndarray, np.ndarray]:
    values = np.arange(*kind.span, FINE)
    natural, slope = kind.natural(values)
    logp = log_density(parse_prior(json.loads(prior)), natural) + np.log(slope)
    if not FINE * np.exp(logp).sum() > 0.01 or (logp > logp.max() - 2).sum() < 5:
        low, high = natural[[0, -1]]
        raise InputError(
            f"priors.{kind.nuisance}: is too narrow, or lies outside {low:.2g} to {high:.4g}. "
            "Widen it, or fix the parameter at a number."
        )
    inside = np.isfinite(logp)
    return values[inside], logp[inside]
