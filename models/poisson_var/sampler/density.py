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

from envbayes.inference.distributions.families import PoissonLognormal
from envbayes.inference.logp.compiled import CompiledLogp, Evaluation
from envbayes.inference.logp.reparameterisation import Mapped, Reparameterisation
from envbayes.inference.logp.target import Target
from envbayes.models.poisson_var.data import VARData, log_rates
from envbayes.models.poisson_var.graph import DAMPING, FIRST_SD, STATE, observations
from envbayes.models.poisson_var.sampler import kernels

REPLACED = "counts", STATE, "coefficients", "centre", "departures", "unseen", "site_level", DAMPING
SCALARS = "intercept", "site_sd", "persistence", "transition_sd", "innovation_sd", "noise_sd"
ARRAYS = "transition_deviation", "innovation_scale", "innovation_link", "effects"
MIN_VARIANCE = 0.01  # of the log counts' noise and of the sites' levels, in the approximation


def build_target(graph: pm.Model, data: VARData, basis: np.ndarray, limit_growth: bool) -> Target:
    """The target of NUTS, for a graph that was built from the other arguments."""
    density = VARLogp(data, basis, limit_growth)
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

    The latent coordinates are the levels, in sds from their rough estimates, and then those of
    `kernels.to_states`.

    Parameters
    ----------
    data, basis, limit_growth
        As for `build_graph`.
    """

    def __init__(self, data: VARData, basis: np.ndarray, limit_growth: bool) -> None:
        split, n_basis, n_times = data.split, basis.shape[1], len(data.ticks)
        self.basis, self.design = basis, data.design.to_numpy(float)
        sizes = n_basis**2, n_basis, math.comb(n_basis, 2), self.design.shape[1]
        arrays = [name for name, size in zip(ARRAYS, sizes, strict=True) if size]
        super().__init__(REPLACED, [*SCALARS, *arrays])
        ends = len(SCALARS) + np.cumsum([0, *sizes])
        self.deviation, self.scales, self.links, self.effects = map(slice, ends, ends[1:])
        self.n_latent = len(basis) + n_times * n_basis
        self.n_powers = math.ceil(math.log2(n_times)) + 1 if limit_growth else 0

        site, survey = observations(split)
        self.n_surveys = len(split.times)
        self.cells = site * self.n_surveys + survey
        self.counts = split.training.to_numpy()[site, survey].astype(float)
        self.log_exposure = np.log(split.exposure[site, survey])
        self.identity, self.family = np.eye(n_basis), PoissonLognormal()
        self.level, self.level_sd, self.guide = _approximate(data, basis)

    def evaluate(self, latent: np.ndarray, params: np.ndarray) -> Evaluation:
        intercept, site_sd, persistence, transition_sd, innovation_sd, noise_sd = params[:6]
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
        damping, coefficients = math.exp(-log_growth), states.state - intercept * self.identity[0]
        state_logp, grad_state, grad_transition, grad_log_sd, grad_params[self.links] = (
            kernels.autoregression_logp(coefficients, damping * undamped, sd, params[self.links])
        )
        grad_undamped = grad_transition - np.vdot(grad_transition, undamped) * grad_log_growth
        grad_undamped *= damping
        grad_params[self.deviation] = transition_sd * grad_undamped.ravel()

        # Back to the latent coordinates, and to the parameters that set them.
        grad_white, through_sd, grad_log_precision, through_intercept = kernels.pull_back(
            self.guide, white, intercept, states, grad_state, pull @ basis, grad_field.T @ basis
        )
        grad_log_sd += through_sd
        grad_precision = grad_log_precision / self._centre_precision(persistence)
        grad_params[self.scales] = grad_log_sd / params[self.scales]
        grad_params[:6] = (
            through_intercept - grad_state[:, 0].sum(),
            (squares - n_sites) / site_sd,
            grad_undamped.trace() - 2 * self.n_surveys * (1 - persistence) * grad_precision,
            np.vdot(grad_undamped, deviation),
            grad_log_sd.sum() / innovation_sd,
            grad_noise_sd,
        )
        grad_level = (grad_field.sum(axis=1) - pull) * self.level_sd
        return logp + state_logp, np.concatenate((grad_level, grad_white.ravel())), grad_params

    def variables(self, latent: np.ndarray, params: np.ndarray) -> Mapping[str, np.ndarray]:
        site_level, _, _, states = self._map(latent, params)
        coefficients = states.state - params[0] * self.identity[0]
        values = {
            STATE: states.state,
            "site_level": site_level,
            "coefficients": coefficients,
            "centre": states.centre,
            "departures": states.departures.T,
        }
        if len(skipped := self.guide.times[self.n_surveys :]):
            values["unseen"] = coefficients[skipped]
        if self.n_powers:
            values[DAMPING] = np.exp(-kernels.growth(self._undamped(params)[1], self.n_powers)[0])
        return values

    def _map(
        self, latent: np.ndarray, params: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, kernels.States]:
        """The sites' levels, the states' latent values, the innovations' sds, and the states."""
        intercept, _, persistence, _, innovation_sd, _ = params[:6]
        site_level = self.level + self.level_sd * latent[: len(self.level)]
        white = latent[len(self.level) :].reshape(self.guide.estimate.shape).copy()
        sd, precision = innovation_sd * params[self.scales], self._centre_precision(persistence)
        return site_level, white, sd, kernels.to_states(self.guide, white, sd, precision, intercept)

    def _centre_precision(self, persistence: float) -> float:
        """Roughly that of an AR(1) series' mean, from independent values to a random walk."""
        return self.n_surveys * (1 - persistence) ** 2 + 1 / (FIRST_SD**2 + self.n_surveys / 3)

    def _undamped(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transition's deviations, and the transition before any damping."""
        persistence, transition_sd = params[2:4]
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
