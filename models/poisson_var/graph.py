"""The model, as a PyMC graph. docs/poisson-var.md has the same equations.

    counts[i, t]    ~ Poisson(exposure[i, t] * exp(Normal(mu[i, t], noise_sd)))
    mu[i, t]        = site_mean[i] + basis[i] @ coefficients[t]
    site_mean[i]    ~ Normal(intercept + design[i] @ effects, site_sd)
    coefficients[t] ~ MvNormal(transition @ coefficients[t - 1], cov)
    transition      = damping * (persistence * I + transition_sd * transition_deviation)

`damping` is one, unless the patterns would otherwise grow from the record's start to its end.

The graph holds `site_level`, which is `site_mean` plus the patterns' average over the surveys, and
`state`, which is `coefficients` with the intercept added to the constant pattern's.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from envbayes.inference.core.priors import PriorOrConstant, add_parameters
from envbayes.inference.distributions.families import PoissonLognormal
from envbayes.inference.distributions.joint import joint_distribution
from envbayes.inference.forecast.split import Split
from envbayes.models.poisson_var.data import VARData

STATE = "state"
DAMPING = "damping"
FIRST_SD = 2  # of the first coefficients, in innovations' sds
TINY = 1e-100  # gives a transition of zeros a gain to divide by


def observations(split: Split) -> tuple[np.ndarray, np.ndarray]:
    """The site and time of each count, smallest first, as suits the quadrature."""
    counts = split.training.to_numpy()
    site, time = np.nonzero(np.isfinite(counts))
    order = np.argsort(counts[site, time], kind="stable")
    return site[order], time[order]


def build_graph(
    data: VARData, basis: np.ndarray, priors: Mapping[str, PriorOrConstant], limit_growth: bool
) -> pm.Model:
    """Build the graph, on a `basis` of shape (site, component)."""
    split = data.split
    ticks = data.ticks
    design = data.design
    counts = split.training.to_numpy()
    n_basis = basis.shape[1]
    site, survey = observations(split)
    surveyed = np.searchsorted(ticks, split.times)
    coords: dict[str, Any] = {
        "site": split.training.site.to_numpy(),
        "time": split.timeline.labels(ticks),
        "survey": split.timeline.labels(split.times),
        "component": np.arange(1, n_basis + 1),
        "source": np.arange(1, n_basis + 1),
        "observation": np.arange(len(site)),
    }
    with pm.Model(coords=coords, model=None) as model:
        params = add_parameters(priors)

        deviation = pm.Normal("transition_deviation", dims=("component", "source"))
        transition = params["persistence"] * np.eye(n_basis) + params["transition_sd"] * deviation
        if limit_growth:
            transition *= pm.Deterministic(DAMPING, damping(transition, len(ticks)))
        # The innovations' covariance is full: each is regressed on those of the earlier patterns.
        sd = params["innovation_sd"] * pm.LogNormal("innovation_scale", 0, 0.5, dims="component")
        links = pt.zeros((n_basis, n_basis))
        if n_basis > 1:
            pairs = np.tril_indices(n_basis, -1)
            links = links[pairs].set(pm.Normal("innovation_link", 0, 0.3, shape=len(pairs[0])))
        mean = params["intercept"] * (np.arange(n_basis) == 0)
        skipped = np.setdiff1d(range(len(ticks)), surveyed)
        state = joint_distribution(
            STATE,
            "VAR",
            [mean, transition, sd, links],
            (len(ticks), n_basis),
            _state_logp,
            partial(_draw_state, len(ticks)),
            dims=("time", "component"),
            default_transform=AboutAverage(surveyed, skipped),
            support_point=lambda variable, size, mean, *_: pt.zeros_like(variable) + mean,
        )
        coefficients = pm.Deterministic("coefficients", state - mean, dims=("time", "component"))
        centre = pm.Deterministic("centre", state[surveyed].mean(axis=0), dims="component")
        departures = (state[surveyed] - centre).T
        departures = pm.Deterministic("departures", departures, dims=("component", "survey"))
        if len(skipped):
            model.add_coord("gap", split.timeline.labels(ticks[skipped]))
            pm.Deterministic("unseen", coefficients[skipped], dims=("gap", "component"))

        expected = basis @ centre
        if design.shape[1]:
            model.add_coord("covariate", design.columns)
            effects = pm.Normal("effects", 0, params["effect_sd"], dims="covariate")
            expected += design.to_numpy() @ effects
        site_level = pm.Normal("site_level", expected, params["site_sd"], dims="site")

        field = site_level[:, None] + basis @ departures
        mu = field[site, survey] + np.log(split.exposure[site, survey])
        observed = counts[site, survey].astype(np.int64)
        noise = {"sd": params["noise_sd"]}
        PoissonLognormal().observe("counts", mu, noise, observed=observed, dims="observation")
    return model


def damping(transition: TensorVariable, n_times: int) -> TensorVariable:
    """The factor, at most one, that keeps a transition H from growing the patterns over a record.

    It is min(1, gain(H^n) ** (-1 / n)), where n is the first power of two from `n_times` on, and
    a matrix's gain is the root mean square of its singular values. As n grows this tends to one
    over the spectral radius (Gelfand's formula), and unlike that it needs no eigenvectors.
    """
    log_growth, power = pt.zeros(()), transition
    for n_squarings in range(math.ceil(math.log2(n_times)) + 1):
        gain = pt.sqrt((power**2).sum(axis=1).mean() + TINY)
        log_growth += pt.log(gain) / 2**n_squarings
        power /= gain  # or a long record's powers would overflow
        power @= power
    return pt.exp(-pt.maximum(log_growth, 0))


class AboutAverage(Transform):
    """Samples a (time, component) state as its average over the surveys, and departures from that.

    The data pin down the departures, and the average plus each site's mean. So these coordinates
    keep NUTS off a ridge. Their Jacobian is constant.

    Parameters
    ----------
    surveyed, skipped
        The times that have a survey, and the others.
    """

    name = "about_average"
    ndim_supp = 2

    def __init__(self, surveyed: np.ndarray, skipped: np.ndarray) -> None:
        self.surveyed, self.skipped = surveyed, skipped
        self.zero_sum = ZeroSumTransform([-2])

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        average = value[self.surveyed].mean(axis=0, keepdims=True)
        departures = self.zero_sum.forward(value[self.surveyed] - average)
        return pt.concatenate([average, departures, value[self.skipped] - average])

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        n_surveys = len(self.surveyed)
        departures = self.zero_sum.backward(value[1:n_surveys])
        if len(self.skipped):
            order = np.argsort(np.append(self.surveyed, self.skipped))
            departures = pt.concatenate([departures, value[n_surveys:]])[order]
        return value[0] + departures

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return value.shape[-1] * np.log(len(self.surveyed)) / 2


def _state_logp(
    state: TensorVariable,
    mean: TensorVariable,
    transition: TensorVariable,
    sd: TensorVariable,
    links: TensorVariable,
) -> TensorVariable:
    coefficients = state - mean
    later = coefficients[1:] - coefficients[:-1] @ transition.T
    white = pt.concatenate([coefficients[:1] / FIRST_SD, later]) / sd
    white -= white @ links.T
    log_scales = state.shape[0] * pt.log(sd * np.sqrt(2 * np.pi)) + np.log(FIRST_SD)
    return -(white**2).sum() / 2 - log_scales.sum()


def _draw_state(
    n_times: int,
    mean: np.ndarray,
    transition: np.ndarray,
    sd: np.ndarray,
    links: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    white = rng.standard_normal((len(sd), n_times))
    coefficients = np.linalg.solve(np.eye(len(sd)) - links, white).T * sd
    coefficients[0] *= FIRST_SD
    for time in range(1, n_times):
        coefficients[time] += transition @ coefficients[time - 1]
    return mean + coefficients
