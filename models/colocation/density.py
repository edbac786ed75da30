"""What NUTS samples in place of the graph's effects and likelihood."""

from collections.abc import Collection, Mapping

import numpy as np

from envbayes.models.colocation import kernels
from envbayes.models.colocation.bands import Bands
from envbayes.models.colocation.effects import Effects
from envbayes.models.colocation.likelihood import (
    AT_FREEDOM,
    AT_LEVEL,
    OWN_SPREADS,
    Likelihood,
    constant,
)
from envbayes.models.colocation.options import BIAS, EFFECT, MISMATCH, SPREADS


class Density:
    """A `SmoothShortcut` whose effects are centred as far as the data inform them.

    If the likelihood of an effect times its spread s is like exp(pull x - information x² / 2),
    then the effect is s pull / d + own / sqrt(d), with d = 1 + s² information. An
    overpass's pull `follows` its station's departure from a `reference`. That leaves no funnel,
    and is exact whatever the guesses are.
    """

    def __init__(self, bands: Bands, effects: Effects, names: Collection[str]) -> None:
        self.likelihood, self.effects, self.unit = (
            Likelihood(bands, effects, names),
            effects,
            bands.unit,
        )
        self.replaces, self.inputs = [EFFECT, MISMATCH, BIAS], self.likelihood.inputs
        self.size, self.local = len(effects.spread), effects.local
        self.information, self.pull = np.zeros((2, self.size))
        self.reference = np.zeros((effects.shape[0], effects.shape[1] * (2 * effects.shape[2] - 1)))
        stations = bands.cell[: effects.n_overpasses] // effects.shape[1]
        self.station = np.resize(stations, self.size - effects.n_shared)
        self.follows = np.zeros((len(self.station), self.reference.shape[1]))

    def unfold(self, own: np.ndarray, every: np.ndarray) -> tuple[np.ndarray, ...]:
        """The effects; their spreads, 1 / d and pulls; and the cells."""
        spread, pull, local = every[self.effects.spread], self.pull.copy(), self.local
        shrink = 1 / (1 + spread**2 * self.information)
        effect = spread * pull * shrink + own * np.sqrt(shrink)
        cells = self.likelihood.cells(effect * spread, every)
        moved = kernels.follow(
            self.follows, self.station, cells.reshape(self.reference.shape) - self.reference
        )
        pull[local] += moved
        effect[local] += spread[local] * shrink[local] * moved
        return effect, spread, shrink, pull, cells

    def __call__(self, own: np.ndarray, given: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        likelihood, local, x = self.likelihood, self.local, self.effects.position
        every = likelihood.every(given)
        effect, spread, shrink, pull, cells = self.unfold(own, every)
        terms, by_cells, by_own, by_every = likelihood(cells, (effect * spread)[local], every)
        logp = terms.sum() + likelihood.repeats @ constant(every[AT_FREEDOM], likelihood.counts)
        logp += (np.log(shrink).sum() - effect @ effect) / 2

        by_moved = (by_own * spread[local] - effect[local]) * (spread * shrink)[local]
        kernels.follow_back(
            self.follows, self.station, by_moved, by_cells.reshape(self.reference.shape)
        )
        by_curves, by_logits = by_cells[:, : len(x)], by_cells[:, len(x) :]
        by_scaled = np.concatenate(
            [by_curves.ravel() @ self.effects.design, by_logits.ravel(), by_own]
        )
        by_effect, rate = by_scaled * spread - effect, spread * self.information * shrink
        moves = pull * shrink * (1 - rate * spread) - rate * effect
        by_spread, by_length = by_scaled * effect + by_effect * moves - rate, by_curves.sum(axis=0)
        by_every[: len(SPREADS)] = np.bincount(self.effects.spread, by_spread, len(SPREADS))
        by_every[AT_LEVEL] = by_length.sum()
        by_every[OWN_SPREADS] -= every[OWN_SPREADS] * (self.effects.excess @ by_length)
        usual = every[likelihood.correlations]
        by_every[likelihood.correlations] = by_logits.sum(axis=0) / (usual * (1 - usual))
        return logp, by_effect * np.sqrt(shrink), by_every[likelihood.used]

    def variables(self, own: np.ndarray, given: np.ndarray) -> Mapping[str, np.ndarray]:
        every, effects = self.likelihood.every(given), self.effects
        effect, spread, *_ = self.unfold(own, every)
        curves = every[AT_LEVEL] + effects.design @ (effect * spread)[effects.curves]
        return {
            MISMATCH: self.unit**2 * np.exp(curves).reshape(effects.shape),
            BIAS: self.unit * every[self.likelihood.biases].reshape(effects.shape[:2]),
            EFFECT: effect,
        }
