"""The posterior's mode and the shape around it, from which every chain sets out."""

import math
from collections.abc import Mapping

import numpy as np

from envbayes.inference.steps.modes import climb, measure_scales, stride
from envbayes.inference.steps.warped import WarpedEllipse
from envbayes.models.analog.sampler.states import INTEGER_BLOCKS, States
from envbayes.models.analog.sampler.whitened import Whitened, Whitening

MAX_ROUNDS, SETTLED = 10, 2.0  # the search ends when a round raises the log density by less
MAX_SD = 1.5
REACH = 3.0  # in sds: how far the shear holds
RECENTRINGS = 4  # in each round
MIN_CURVATURE = 0.03  # along any direction, relative to that along an axis


class Mode:
    """A search from the priors' centres, with the coefficients at their own mode throughout.

    It depends on neither a chain nor a seed, so it is made once.

    Attributes
    ----------
    regional, others
        The elements of the vector that need no pass over the counts, and those that do.
    vector, integers, centre
        The mode, and where to approximate the likelihood there.
    scales
        Each parameter's sd there, given the rest.
    shear
        (regional, other): how their mean follows the others.
    ellipse
        A move of the others, with its first shape.
    """

    def __init__(self, states: States, grids: Mapping[str, np.ndarray]) -> None:
        start = states.priors.start
        self.regional = list(states.priors.regional.values())
        self.others = [n for n in range(len(start)) if n not in self.regional]
        self._whitening = whitening = Whitening(states)
        shape = states.density.totals.shape
        middles = {name: int(grid[len(grid) // 2]) for name, grid in grids.items()}
        self._recent = [whitening.of(states.at(start, middles, np.zeros(shape)))]
        now = self._recent[0] = self._recent[0]._replace(white=np.zeros(shape[::-1]))

        scales, best = np.full(len(start), 0.3), -math.inf
        vector = stride(start, self._logp)
        for n_rounds in range(MAX_ROUNDS):
            if n_rounds == 1:  # a better mode may show only now that the rest fits
                vector = stride(vector, self._logp)
            now = self._settle(vector, grids)
            scales = measure_scales(vector, self._logp, scales)
            if now.logp < best + SETTLED or not len(start):
                break
            best, vector = now.logp, climb(vector, self._logp, scales)
        self.vector, self.integers, self.centre = vector, now.state.integers, whitening.centre
        self.scales, self.shear = scales, self._measure_shear(scales)
        self.reach = REACH * scales[self.others]
        self.ellipse = WarpedEllipse(vector[self.others], scales[self.others])
        if self.others:
            self.ellipse.explore(
                lambda values: self._logp(self.carried(vector, values)), np.random.default_rng(0)
            )
        self._recent = self._recent[:1]

    def carried(self, vector: np.ndarray, others: np.ndarray) -> np.ndarray:
        """A vector at other values of the `others`, which carry the regional parameters along."""
        moved = vector.copy()
        moved[self.others] = others
        moved[self.regional] += self.shift(moved) - self.shift(vector)
        return moved

    def scattered(self, rng: np.random.Generator, spread: float) -> np.ndarray:
        """A vector whose `others` are from the ellipse, with its sds multiplied by `spread`."""
        if not self.others:
            return self.vector.copy()
        return self.carried(self.vector, self.ellipse.draw(rng, spread))

    def shift(self, vector: np.ndarray) -> np.ndarray:
        """How far a vector's `others` carry the regional parameters from the mode."""
        # Down a plateau a parameter ceases to matter, so its pull must level off too.
        offset = vector[self.others] - self.vector[self.others]
        return self.shear @ (self.reach * np.tanh(offset / self.reach))

    def sample(self, size: int, rng: np.random.Generator) -> list[Whitened]:
        """States along a short chain on the `others`, from the mode."""
        now, states = self._at(self.vector) or self._recent[0], []

        def logp(values: np.ndarray) -> float:
            return self._logp(self.carried(self.vector, values))

        for _ in range(size):
            if self.others:
                values = now.state.vector[self.others]
                values = self.ellipse.move(values, now.logp, logp, rng, tune=False)
                now = self._at(self.carried(self.vector, values)) or now
            states.append(now)
        self._recent = self._recent[:1]
        return states

    def _at(self, vector: np.ndarray) -> Whitened | None:
        """Starting from a recent state with the same `others` saves a pass over the counts."""
        others = vector[self.others]
        same = [now for now in self._recent if (now.state.vector[self.others] == others).all()]
        trial = self._whitening.at((same or self._recent)[0], vector)
        if trial and not same:
            self._recent = [trial, *self._recent[: len(self.others)]]
        return trial

    def _logp(self, vector: np.ndarray) -> float:
        trial = self._at(vector)
        return trial.logp if trial else -math.inf

    def _settle(self, vector: np.ndarray, grids: Mapping[str, np.ndarray]) -> Whitened:
        """Take the best whole numbers at a vector, and centre the approximation there."""
        whitening, states = self._whitening, self._whitening.states
        now = self._at(vector) or self._recent[0]
        state = now.state
        for block in INTEGER_BLOCKS:
            if names := [name for name in block if name in grids]:
                logp = states.on_grid(state, names, *map(grids.__getitem__, names))
                cell = np.unravel_index(np.nan_to_num(logp, nan=-np.inf).argmax(), logp.shape)
                best = {name: int(grids[name][n]) for name, n in zip(names, cell, strict=True)}
                state = states.with_integers(state, best)
        for _ in range(RECENTRINGS):
            whitening.recentre(whitening.of(state), 0.6)
        self._recent = [whitening.of(state)._replace(white=now.white)]
        return self._at(vector) or now

    def _measure_shear(self, scales: np.ndarray) -> np.ndarray:
        steps, n_regional = np.diag(scales / 2), len(self.regional)

        def gradient(vector: np.ndarray) -> np.ndarray:
            here = self._logp(vector)
            return np.array([self._logp(vector + step) - here for step in steps[self.regional]])

        at_mode, order = gradient(self.vector), [*self.regional, *self.others]
        precision = 4 * np.array([at_mode - gradient(self.vector + step) for step in steps[order]])
        precision = np.nan_to_num(precision, posinf=0, neginf=0).reshape(len(order), n_regional)
        values, vectors = np.linalg.eigh(precision[:n_regional])
        cov = vectors / values.clip(MIN_CURVATURE) @ vectors.T
        # A flat direction is held to about the sd that a prior has on the unconstrained scale.
        regional = scales[self.regional, None]
        values, vectors = np.linalg.eigh(regional * cov * regional.T)
        cov = vectors * values.clip(max=MAX_SD**2) @ vectors.T
        return -(cov @ (precision[n_regional:].T / regional)) / scales[self.others]
