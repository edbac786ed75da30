"""One second-stage chain: its state, and the tuning of its moves."""

import math
from typing import NamedTuple

import numpy as np
from pymc.exceptions import SamplingError

from envbayes.inference.recursive import kernels
from envbayes.inference.recursive.pool import Pool
from envbayes.inference.recursive.population import Population

FIRST_WINDOW = 25
BATCH = 100  # draws between reports of progress
TARGET_AUTOCORRELATION_TIME = 1.5
# Bounds the sweeps in a draw. A call of the density costs about as much as 120 of its elements.
MAX_WORK, CALL_WORK = 300_000, 120


class Draws(NamedTuple):
    """Second-stage draws.

    Attributes
    ----------
    psi
        (n_draws, n_parameters): the population's parameters, unconstrained.
    rows
        (n_draws, n_groups): each group's row among the pool's stored draws.
    accepted
        (n_draws,): the fraction of proposals that were accepted.
    """

    psi: np.ndarray
    rows: np.ndarray
    accepted: np.ndarray


class Chain:
    """Moves the groups among their stored draws, and the `moving` elements of `psi` by slices.

    Tuning lines the slices up with the posterior, and repeats the sweep where it mixes slowly.

    Parameters
    ----------
    population, pool
        The population's density, and the groups' stored draws.
    moving
        The positions in `psi` that this chain updates.
    proposals
        Proposals for each group in a sweep.
    tune
        How many of the first draws are for tuning.
    rng
        The chain's generator.
    """

    def __init__(
        self,
        population: Population,
        pool: Pool,
        moving: np.ndarray,
        proposals: int,
        tune: int,
        rng: np.random.Generator,
    ) -> None:
        self.pool, self.moving, self.proposals, self.rng = pool, moving, proposals, rng
        self.density, self.coupled = population.density(), population.coupled
        self.psi, self.rows = population.flatten(population.start), pool.pick(rng)
        self.psi[moving] += rng.uniform(-1, 1, len(moving))
        self.axes, self.widths = np.eye(len(self.psi))[moving], np.ones(len(moving))
        self.sweeps, self.done, self.tune = 1, 0, tune
        # Each window is twice the last, and the final fifth of tuning settles the widths.
        count = max(int(math.log2(max(0.8 * tune / FIRST_WINDOW, 1))) + 1, 1)
        self.ends = [int(0.8 * tune) >> n for n in reversed(range(count))] if tune >= 50 else []
        self.window: list[np.ndarray] = []

    def advance(self, draws: int) -> Draws:
        """Make the next `draws` draws, tuning at those among the first `tune`."""
        parts = []
        while draws:
            ahead = [end - self.done for end in (*self.ends, self.tune) if end > self.done]
            size = min(draws, BATCH, *ahead)
            parts.append(self._run(size))
            draws, self.done = draws - size, self.done + size
            if self.ends and self.done <= self.ends[-1] and len(self.moving):
                self.window.append(parts[-1].psi[:, self.moving])
                if self.done in self.ends:
                    self._adapt(np.concatenate(self.window))
        return Draws(*map(np.concatenate, zip(*parts, strict=True)))

    def _run(self, draws: int) -> Draws:
        pool, tuning = self.pool, self.done < self.tune
        settling = not self.ends or self.done >= self.ends[0]
        rate = (0.05 / math.sqrt(self.sweeps) if settling else 0.5) if tuning else 0.0
        state = self.psi, self.rows, self.axes, self.widths
        counts = self.proposals, self.sweeps, draws
        arrays = pool.stored, pool.log_weight, pool.starts
        result = kernels.call(
            kernels.run, self.density, *arrays, self.coupled, *state, rate, *counts, self.rng
        )
        if not tuning and not np.isfinite(self.density(self.psi, pool.stored[self.rows])).all():
            raise SamplingError(
                "The population rules out all the stored draws of some group. Check that its "
                "support covers them, or raise `tune`."
            )
        return Draws(*result)

    def _adapt(self, window: np.ndarray) -> None:
        self.window = []
        if self.done == self.ends[0] and len(self.ends) > 1:
            return  # the chain was still finding the posterior
        centred = window - window.mean(axis=0)
        variance = (centred**2).mean(axis=0)
        if not (variance > 0).all():
            return
        if len(window) >= 10 * len(self.moving):
            covariance = centred.T @ centred / len(window) + 1e-9 * np.diag(variance)
            self.axes[:, self.moving] = np.linalg.cholesky(covariance).T
            self.widths[:] = 8
        lag_one = min(((centred[1:] * centred[:-1]).mean(axis=0) / variance).max(), 0.99)
        # A short window understates the slowest mode, so sweeps are added but never removed.
        wanted = self.sweeps * (1 + lag_one) / (1 - lag_one) / TARGET_AUTOCORRELATION_TIME
        calls = 3 * len(self.moving) + self.proposals * (len(self.rows) if self.coupled else 1)
        max_sweeps = MAX_WORK // (calls * (len(self.rows) * self.pool.stored.shape[1] + CALL_WORK))
        self.sweeps = max(min(int(wanted), max_sweeps), self.sweeps)
