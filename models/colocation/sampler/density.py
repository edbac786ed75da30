"""What NUTS samples in place of the graph's effects and likelihood."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from envbayes.inference.logp.compiled import CompiledLogp, Evaluation
from envbayes.models.colocation.data.bands import Bands
from envbayes.models.colocation.data.effects import Effects
from envbayes.models.colocation.options import BIAS, EFFECT, MISMATCH, SD_NAMES
from envbayes.models.colocation.sampler import kernels
from envbayes.models.colocation.sampler.likelihood import (
    AT_LEVEL,
    AT_LOCAL_SDS,
    AT_NU,
    Likelihood,
    log_normaliser,
)


class Unfolded(NamedTuple):
    """The forward map of `ColocationLogp`, in the terms of its docstring."""

    effect: np.ndarray
    sd: np.ndarray
    shrink: np.ndarray  # 1 / d
    pull: np.ndarray
    cells: np.ndarray


class ColocationLogp(CompiledLogp):
    """The likelihood and the effects' prior, with effects centred as far as the data inform them.

    If the likelihood of an effect times its sd s is like exp(pull x - information x² / 2), then
    the effect is s pull / d + latent / sqrt(d), with d = 1 + s² information. An overpass's pull
    `follows` its station's departure from a `reference`. That leaves no funnel, and is exact
    whatever the guesses are.

    That reparameterisation depends on the parameters, and is fused with the density: `unfold` is
    its forward map, and `evaluate` adds its log Jacobian and pulls the gradient back.
    """

    def __init__(self, bands: Bands, effects: Effects, names: Collection[str]) -> None:
        self.likelihood = Likelihood(bands, effects, names)
        super().__init__([EFFECT, MISMATCH, BIAS], self.likelihood.inputs)
        self.effects, self.unit = effects, bands.unit
        self.n_latent, self.local = len(effects.sd_index), effects.local
        self.information, self.pull = np.zeros((2, self.n_latent))
        self.reference = np.zeros((effects.shape[0], effects.shape[1] * (2 * effects.shape[2] - 1)))
        stations = bands.cell[: effects.n_overpasses] // effects.shape[1]
        self.station = np.resize(stations, self.n_latent - effects.n_shared)
        self.follows = np.zeros((len(self.station), self.reference.shape[1]))

    def unfold(self, latent: np.ndarray, every: np.ndarray) -> Unfolded:
        """Map the latent coordinates to the effects, at the values of `every` parameter."""
        sd, pull, local = every[self.effects.sd_index], self.pull.copy(), self.local
        shrink = 1 / (1 + sd**2 * self.information)
        effect = sd * pull * shrink + latent * np.sqrt(shrink)
        cells = self.likelihood.cells(effect * sd, every)
        moved = kernels.station_shift(
            self.follows, self.station, cells.reshape(self.reference.shape) - self.reference
        )
        pull[local] += moved
        effect[local] += sd[local] * shrink[local] * moved
        return Unfolded(effect, sd, shrink, pull, cells)

    def evaluate(self, latent: np.ndarray, params: np.ndarray) -> Evaluation:
        likelihood, local, x = self.likelihood, self.local, self.effects.position
        every = likelihood.full_params(params)
        effect, sd, shrink, pull, cells = self.unfold(latent, every)
        terms, grad_cells, grad_local, grad_every = likelihood(cells, (effect * sd)[local], every)
        logp = terms.sum() + likelihood.repeats @ log_normaliser(every[AT_NU], likelihood.counts)
        logp += (np.log(shrink).sum() - effect @ effect) / 2

        grad_moved = (grad_local * sd[local] - effect[local]) * (sd * shrink)[local]
        kernels.station_shift_grad(
            self.follows, self.station, grad_moved, grad_cells.reshape(self.reference.shape)
        )
        grad_curves, grad_logits = grad_cells[:, : len(x)], grad_cells[:, len(x) :]
        grad_scaled = np.concatenate(
            [grad_curves.ravel() @ self.effects.design, grad_logits.ravel(), grad_local]
        )
        grad_effect, rate = grad_scaled * sd - effect, sd * self.information * shrink
        moves = pull * shrink * (1 - rate * sd) - rate * effect
        grad_sd, grad_length = (
            grad_scaled * effect + grad_effect * moves - rate,
            grad_curves.sum(axis=0),
        )
        grad_every[: len(SD_NAMES)] = np.bincount(self.effects.sd_index, grad_sd, len(SD_NAMES))
        grad_every[AT_LEVEL] = grad_length.sum()
        grad_every[AT_LOCAL_SDS] -= every[AT_LOCAL_SDS] * (self.effects.excess @ grad_length)
        correlations = every[likelihood.correlations]
        grad_every[likelihood.correlations] = grad_logits.sum(axis=0) / (
            correlations * (1 - correlations)
        )
        return logp, grad_effect * np.sqrt(shrink), grad_every[likelihood.used]

    def variables(self, latent: np.ndarray, params: np.ndarray) -> Mapping[str, np.ndarray]:
        every, effects = self.likelihood.full_params(params), self.effects
        effect, sd, *_ = self.unfold(latent, every)
        curves = every[AT_LEVEL] + effects.design @ (effect * sd)[effects.curves]
        return {
            MISMATCH: self.unit**2 * np.exp(curves).reshape(effects.shape),
            BIAS: self.unit * every[self.likelihood.biases].reshape(effects.shape[:2]),
            EFFECT: effect,
        }
