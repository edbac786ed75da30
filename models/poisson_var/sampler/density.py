"""The graph's log density and gradient, in coordinates where NUTS mixes quickly.

A pattern that the counts show clearly samples best as it is, and a faint one as a multiple of its
sd. So each is centred as far as a normal approximation to its likelihood suggests. That affects
speed alone: the density is exact for any approximation.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm

from envbayes.inference.core.priors import PriorOrConstant
from envbayes.inference.distributions.families import PoissonLognormal
from envbayes.inference.logp.compiled import CompiledLogp, Evaluation
from envbayes.inference.logp.reparameterisation import Mapped, Reparameterisation
from envbayes.inference.logp.target import Target
from envbayes.models.poisson_var.data import VARData, log_rates
from envbayes.models.poisson_var.graph import DAMPING, FIRST_SD, STATE, observations
from envbayes.models.poisson_var.sampler import kernels
from envbayes.models.poisson_var.sampler.intercept import NormalIntercept

REPLACED = "counts", STATE, "coefficients", "centre", "departures", "unseen", "site_level", DAMPING
SCALARS = "site_sd", "persistence", "transition_sd", "innovation_sd", "noise_sd"
ARRAYS = "transition_deviation", "innovation_scale", "innovation_link", "effects"
MIN_VARIANCE = 0.01  # of the log counts' noise and of the sites' levels, in the approximation


def build_target(
    graph: pm.Model,
    data: VARData,
    basis: np.ndarray,
    priors: Mapping[str, PriorOrConstant],
    limit_growth: bool,
) -> Target:
    """The target of NUTS, for a graph that was built from the other arguments."""
    density = VARLogp(data, basis, limit_growth, NormalIntercept.of(priors["intercept"]))
    target = Target(graph, density, adaptation="diag")
    slots, first = target.priors.slots, density.n_latent
    if "innovation_sd_log__" not in slots:
        return target
    common, scales = slots["innovation_sd_log__"], slots["innovation_scale_log__"]
    return target.reparameterised(WholeScales(first + int(common), first + scales))


@dataclass(frozen=True)
class WholeScales(Reparameterisation):
    """Samples the log of each pattern's own sd, which the counts pin, in place of its factor's."""

    common: int
    scales: np.ndarray

    def forward(self, position: np.ndarray) -> Mapped:
        base = position.copy()
        base[self.scales] -= position[self.common]
        return Mapped(base)

    def pull_back(self, grad: np.ndarray, mapped: Mapped) -> np.ndarray:
        grad[self.common] -= grad[self.scales].sum()
        return grad

    def centre(self, base_centre: np.ndarray) -> np.ndarray:
        centre = base_centre.copy()
        centre[self.scales] += centre[self.common]
        return centre


class VARLogp(CompiledLogp):
    """The density of the counts, the sites' levels and the patterns' states.

    The latent coordinates are the levels, in sds from their rough estimates; then those of
    `kernels.to_states`; and last any `normal_intercept`, in sds from its conditional mean.

    Parameters
    ----------
    data, basis, limit_growth
        As for `build_graph`.
    normal_intercept
        The intercept's prior, if that is normal. Otherwise the intercept is the last parameter.
    """

    def __init__(
        self,
        data: VARData,
        basis: np.ndarray,
        limit_growth: bool,
        normal_intercept: NormalIntercept | None,
    ) -> None:
        split, n_basis, n_times = data.split, basis.shape[1], len(data.ticks)
        self.basis, self.design = basis, data.design.to_numpy(float)
        sizes = n_basis**2, n_basis, math.comb(n_basis, 2), self.design.shape[1]
        arrays = [name for name, size in zip(ARRAYS, sizes, strict=True) if size]
        self.normal_intercept = normal_intercept
        self.white = slice(len(basis), len(basis) + n_times * n_basis)
        if normal_intercept:
            super().__init__([*REPLACED, "intercept"], [*SCALARS, *arrays])
            self.n_latent = self.white.stop + 1
        else:
            super().__init__(REPLACED, [*SCALARS, *arrays, "intercept"])
            self.n_latent = self.white.stop
        ends = len(SCALARS) + np.cumsum([0, *sizes])
        self.deviation, self.scales, self.links, self.effects = map(slice, ends, ends[1:])
        self.n_powers = math.ceil(math.log2(n_times)) + 1 if limit_growth else 0

        site, survey = observations(split)
        self.n_surveys = len(split.times)
        self.cells = site * self.n_surveys + survey
        self.counts = split.training.to_numpy()[site, survey].astype(float)
        self.log_exposure = np.log(split.exposure[site, survey])
        self.identity, self.family = np.eye(n_basis), PoissonLognormal()
        self.level, self.level_sd, self.guide = _approximate(data, basis)

    def evaluate(self, latent: np.ndarray, params: np.ndarray) -> Evaluation:
        site_sd, persistence, transition_sd, innovation_sd, noise_sd = params[: len(SCALARS)]
        basis, n_sites, grad_params = self.basis, len(self.basis), np.empty(len(params))
        site_level, white, sd, states = self._map(latent, params)

        # The counts, and the sites' levels.
        field = site_level[:, None] + basis @ states.departures.T
        mu = field.take(self.cells) + self.log_exposure
        logp, grad_mu, (grad_noise_sd,) = self.family.score(self.counts, mu, {"sd": noise_sd})
        grad_field = np.bincount(self.cells, grad_mu, field.size).reshape(field.shape)
        residual = site_level - basis @ states.centre - self.design @ params[self.effects]
        pull = residual / site_sd**2
        squares = residual @ pull
        logp += states.log_jacobian - squares / 2 - n_sites * np.log(site_sd)
        grad_params[self.effects] = pull @ self.design

        # The autoregression.
        deviation, undamped = self._undamped(params)
        log_growth, grad_log_growth = kernels.growth(undamped, self.n_powers)
        damping = math.exp(-log_growth)
        process = damping * undamped, sd, params[self.links]
        if self.normal_intercept:
            terms = self.normal_intercept.marginal_logp(states.state, *process)
        else:
            coefficients = states.state - params[-1] * self.identity[0]
            terms = kernels.autoregression_logp(coefficients, *process)
        state_logp, grad_state, grad_transition, grad_log_sd, grad_params[self.links] = terms
        grad_undamped = grad_transition - np.vdot(grad_transition, undamped) * grad_log_growth
        grad_undamped *= damping
        grad_params[self.deviation] = transition_sd * grad_undamped.ravel()

        # Back to the latent coordinates, and to the parameters that set them.
        grads = grad_state, pull @ basis, grad_field.T @ basis
        grad_white, through_sd, grad_log_precision, through_intercept = kernels.pull_back(
            self.guide, white, self._given_intercept(params), states, *grads
        )
        grad_log_sd += through_sd
        grad_precision = grad_log_precision / self._centre_precision(persistence)
        grad_params[self.scales] = grad_log_sd / params[self.scales]
        grad_params[: len(SCALARS)] = (
            (squares - n_sites) / site_sd,
            grad_undamped.trace() - 2 * self.n_surveys * (1 - persistence) * grad_precision,
            np.vdot(grad_undamped, deviation),
            grad_log_sd.sum() / innovation_sd,
            grad_noise_sd,
        )
        grad_latent = np.empty(len(latent))
        grad_latent[:n_sites] = (grad_field.sum(axis=1) - pull) * self.level_sd
        grad_latent[self.white] = grad_white.ravel()
        if self.normal_intercept:
            logp -= latent[-1] ** 2 / 2
            grad_latent[-1] = -latent[-1]
        else:
            grad_params[-1] = through_intercept - grad_state[:, 0].sum()
        return logp + state_logp, grad_latent, grad_params

    def variables(self, latent: np.ndarray, params: np.ndarray) -> Mapping[str, np.ndarray]:
        site_level, _, sd, states = self._map(latent, params)
        _, undamped = self._undamped(params)
        damping = np.exp(-kernels.growth(undamped, self.n_powers)[0])
        values = {
            STATE: states.state,
            "site_level": site_level,
            "centre": states.centre,
            "departures": states.departures.T,
        }
        intercept = self._given_intercept(params)
        if self.normal_intercept:
            process = damping * undamped, sd, params[self.links]
            intercept = self.normal_intercept.value(latent[-1], states.state, *process)
            values["intercept"] = np.asarray(intercept)
        values["coefficients"] = states.state - intercept * self.identity[0]
        if len(skipped := self.guide.times[self.n_surveys :]):
            values["unseen"] = values["coefficients"][skipped]
        if self.n_powers:
            values[DAMPING] = damping
        return values

    def _map(
        self, latent: np.ndarray, params: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, kernels.States]:
        """The sites' levels, the states' latent values, the innovations' sds, and the states."""
        _, persistence, _, innovation_sd, _ = params[: len(SCALARS)]
        site_level = self.level + self.level_sd * latent[: len(self.level)]
        white = latent[self.white].reshape(self.guide.estimate.shape).copy()
        sd = innovation_sd * params[self.scales]
        precision = np.full(len(sd), self._centre_precision(persistence))
        if self.normal_intercept:  # it follows the constant pattern's centre, so holds nothing
            precision[0] = 0
        states = kernels.to_states(self.guide, white, sd, precision, self._given_intercept(params))
        return site_level, white, sd, states

    def _given_intercept(self, params: np.ndarray) -> float:
        return 0.0 if self.normal_intercept else params[-1]

    def _centre_precision(self, persistence: float) -> float:
        """Roughly that of an AR(1) series' mean, from independent values to a random walk."""
        return self.n_surveys * (1 - persistence) ** 2 + 1 / (FIRST_SD**2 + self.n_surveys / 3)

    def _undamped(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transition's deviations, and the transition before any damping."""
        persistence, transition_sd = params[1:3]
        deviation = params[self.deviation].reshape(self.identity.shape)
        return deviation, persistence * self.identity + transition_sd * deviation


def _approximate(data: VARData, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray, kernels.Guide]:
    """Least squares on the log counts: each site's level and its sd, and the patterns' guide."""
    logs, n_surveys = log_rates(data.split), len(data.split.times)
    seen, level = np.isfinite(logs), np.nanmean(logs, axis=1)
    anomalies = np.nan_to_num(logs - level[:, None])
    departures = anomalies.T @ basis / (seen.T @ basis**2).clip(min=1)
    poisson_variance = 1 / (data.split.training.to_numpy() + 1)
    residuals = (anomalies - basis @ departures.T)[seen]
    noise_variance = max(residuals.var() - poisson_variance[seen].mean(), MIN_VARIANCE)
    weights = np.nan_to_num(1 / (noise_variance + poisson_variance))

    mirror = np.full(n_surveys, n_surveys**-0.5)
    mirror[0] -= 1
    mirror *= math.sqrt(2) / np.linalg.norm(mirror)
    estimate, information = np.zeros((2, len(data.ticks), basis.shape[1]))
    estimate[:n_surveys] = departures - np.outer(mirror, mirror @ departures)
    information[:n_surveys] = (weights.T @ basis**2).mean(axis=0)
    estimate[0] = np.linalg.lstsq(basis, level)[0]
    information[0] = len(basis) / max(level.var(), MIN_VARIANCE)
    surveyed = np.searchsorted(data.ticks, data.split.times)
    times = np.append(surveyed, np.setdiff1d(range(len(data.ticks)), surveyed))
    guide = kernels.Guide(estimate, information, mirror, times)
    return level, (1 + weights.sum(axis=1)) ** -0.5, guide
