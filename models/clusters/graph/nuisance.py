"""The area effects' precision or the share of extra zeros: its estimate, posterior and grid."""

import json
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate, optimize, special

from envbayes.data.core.errors import InputError
from envbayes.inference.core.prior_forms import as_number
from envbayes.inference.core.prior_tables import dump_prior, parse_prior
from envbayes.inference.core.priors import Prior, PriorOrConstant
from envbayes.inference.core.support import log_density
from envbayes.models.clusters.graph.likelihoods import LOG_PRECISION, Likelihood, Values

GRID_STEP = 0.002  # of the prior's table
KNOT_STEP = 0.25  # of the likelihood's spline
LOG_DROP = 10.0  # the quadrature's nodes end where the log posterior is this far below its peak
MIN_NODES, MAX_NODES = 12, 48


class NullEstimate(NamedTuple):
    """The maximum-likelihood level and nuisance with no cluster, and the log-likelihood there."""

    level: float
    nuisance: float
    logp: float


class Nuisance:
    """A family's free parameter under its prior, on the unconstrained scale.

    Attributes
    ----------
    values, log_prior
        A fine grid, and the prior's log density on it. The grid has one value if the parameter is
        fixed, or if the family has none.
    """

    def __init__(self, likelihood_class: type[Likelihood], prior: PriorOrConstant | None) -> None:
        self.name = likelihood_class.nuisance_name
        self.is_precision = likelihood_class.nuisance_kind == LOG_PRECISION
        if isinstance(prior, Prior):
            self.values, self.log_prior = _tabulate(likelihood_class, json.dumps(dump_prior(prior)))
        else:
            value = as_number(prior) if prior else 0.5  # a placeholder, where there is none
            self.values = np.array([self.unconstrained(value)])
            self.log_prior = np.zeros(1)

    @property
    def is_free(self) -> bool:
        """Whether there is a parameter to integrate over."""
        return len(self.values) > 1

    def unconstrained(self, natural: float) -> float:
        """The log of a precision, or the logit of a share."""
        return np.log(natural) if self.is_precision else special.logit(natural)

    def jacobian(self, value: float) -> float:
        """The derivative of the parameter in its unconstrained value."""
        return float(_constrain(value, self.is_precision)[1])

    def plug_in_scale(self, values: np.ndarray) -> np.ndarray:
        """The effects' sd, or the share. The DIC plugs in the posterior mean of this."""
        return np.exp(-values / 2) if self.is_precision else special.expit(values)

    def plug_in(self, values: np.ndarray, probabilities: np.ndarray) -> float:
        """The unconstrained value at the mean of `plug_in_scale`."""
        mean = probabilities @ self.plug_in_scale(values)
        return self.unconstrained(mean**-2 if self.is_precision else mean)

    def null_estimate(self, likelihood: Likelihood, fit_level: bool = True) -> NullEstimate:
        """Maximise the likelihood with no cluster. Without a nuisance, there is nothing to fit."""
        low, high = self.values[[0, -1]]
        if not self.name:
            return NullEstimate(0.0, low, 0.0)

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            score = likelihood.score(*point)
            return -score.logp, -np.array([score.grad_shift.sum(), score.grad_nuisance])

        start = [0, np.clip(2 if self.is_precision else -1, low, high)]
        bounds = [(-10, 10) if fit_level else (0, 0), (low, high)]
        best = optimize.minimize(loss, start, jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-7)
        return NullEstimate(best.x[0], best.x[1], -best.fun)

    def log_posterior(self, likelihood: Likelihood, shift: Values = 0.0) -> np.ndarray:
        """The log posterior at `values`, given the cells' shifts, with zero as its maximum."""
        if not self.is_free:
            return self.log_prior
        low, high = self.values[[0, -1]]
        knots = np.linspace(low, high, int((high - low) / KNOT_STEP) + 4)
        at_knots = [likelihood.score(shift, knot).logp for knot in knots]
        logp = interpolate.CubicSpline(knots, at_knots)(self.values) + self.log_prior
        return logp - logp.max()

    def nodes(
        self, likelihood: Likelihood, shifts: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """An even grid with its log prior masses, which serves the null and any of the `shifts`."""
        if not self.is_free:
            return self.values, self.log_prior
        shifted = [self.log_posterior(likelihood, shift) for shift in shifts]
        posteriors = np.array([self.log_posterior(likelihood), *shifted])
        bulk = np.flatnonzero(posteriors.max(axis=0) > -LOG_DROP)
        low, high = self.values[bulk[[0, -1]]]
        # The nodes are about one sd apart, by the Fisher information of the sharpest posterior.
        grad = np.gradient(posteriors.clip(min=-2 * LOG_DROP), self.values, axis=1)
        information = (special.softmax(posteriors, axis=1) * grad**2).sum(axis=1).max()
        n_nodes = int(np.clip((high - low) * np.sqrt(information), MIN_NODES, MAX_NODES))
        spacing = max(high - low, GRID_STEP) / n_nodes
        nodes = low + spacing * (np.arange(n_nodes) + 0.5)
        return nodes, np.interp(nodes, self.values, self.log_prior) + np.log(spacing)


def _constrain(values: ArrayLike, is_precision: bool) -> tuple[np.ndarray, np.ndarray]:
    """The parameter at some unconstrained values, and its derivative in them."""
    if is_precision:
        precision = np.exp(values)
        return precision, precision
    share = special.expit(values)
    return share, share * (1 - share)


@lru_cache(16)
def _tabulate(likelihood_class: type[Likelihood], prior_json: str) -> tuple[np.ndarray, np.ndarray]:
    values = np.arange(*likelihood_class.nuisance_range, GRID_STEP)
    natural, jacobian = _constrain(values, likelihood_class.nuisance_kind == LOG_PRECISION)
    logp = log_density(parse_prior(json.loads(prior_json)), natural) + np.log(jacobian)
    if not GRID_STEP * np.exp(logp).sum() > 0.01 or (logp > logp.max() - 2).sum() < 5:
        low, high = natural[[0, -1]]
        raise InputError(
            f"priors.{likelihood_class.nuisance_name}: is too narrow, or lies outside {low:.2g} "
            f"to {high:.4g}. Widen it, or fix the parameter at a number."
        )
    inside = np.isfinite(logp)
    return values[inside], logp[inside]
