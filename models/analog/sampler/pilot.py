"""A pilot run, which finds the modes of the regional parameters and the whole numbers.

Where the analogs explain much, each lag count has its own best weights and variances. So some
walkers are annealed under the surrogate, and a mixture is fitted to their draws at each stage.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from envbayes.inference.steps.mixture import Mixture, fit_mixture, joined
from envbayes.inference.steps.warped import Warp
from envbayes.models.analog.sampler.choices import Choices
from envbayes.models.analog.sampler.mode import Mode
from envbayes.models.analog.sampler.site_moves import SiteMoves
from envbayes.models.analog.sampler.states import States
from envbayes.models.analog.sampler.subchain_kernels import (
    KNOT_STEP,
    N_KNOTS,
    Path,
    Tables,
    Target,
    run_subchain,
    scan,
)
from envbayes.models.analog.sampler.whitened import Whitened, Whitening

N_WALKERS = 24
WARM_SHARE = 0.25  # of the mixture, for its tails and its lesser modes
MIN_SWEEPS, MAX_SWEEPS = 2, 12  # of a subchain
MAX_CORRELATION = 0.3  # from its start to its end
MAX_PRIOR_FALL = 200.0  # further out, rounding errors in the surrogate could pass for a mode
RECENTRING = 0.2  # of the way, for each walker
CHEAP_MOVES, COSTLY_MOVES = 6, 2  # of each walker's other parameters, in a stage
SCANNED_ROWS = 40  # of the forcing's table, which are tried with every number of analogs
SCAN_POWER = 0.6  # a cell may do better than it does at a component's centre


class Stage(NamedTuple):
    """One stage of the annealing."""

    power: float  # as in `Target`
    n_sweeps: int = 8  # of each walker
    is_warm: bool = False  # whether its draws keep `WARM_SHARE` of the later mixtures
    scans: bool = False  # whether it ends with a scan of the cells


STAGES = (
    *(Stage(0.1), Stage(0.1), Stage(0.2), Stage(0.35, is_warm=True), Stage(0.6, is_warm=True)),
    *(Stage(1.0, scans=True), Stage(1.0), Stage(1.0, scans=True), Stage(1.0, 16)),
    Stage(1.0, 50, scans=True),
)


class Pilot:
    """The mode, and a mixture around it. It depends on neither a chain nor a seed.

    Each walker moves the other parameters too, so that the mixture is wide enough for them all.
    It is of the regional parameters less their `Mode.shift`.

    Parameters
    ----------
    position_priors
        The log prior of each of the `choices`.

    Attributes
    ----------
    centre
        Where to approximate the likelihood.
    warp, mixture, n_sweeps
        The subchain's coordinates, proposals and length. Only free regional parameters have them.
    ends, end_positions
        Where each walker ended.
    """

    def __init__(
        self, states: States, grids: Mapping[str, np.ndarray], position_priors: np.ndarray
    ) -> None:
        self.mode, self.choices = Mode(states, grids), Choices(states.density, grids)
        self.centre, self.position_priors = self.mode.centre, position_priors
        if self.mode.regional:
            self.tables = self._tabulate(states)
            self._anneal(Whitening(states, self.mode.centre))

    def target_at(self, now: Whitened) -> Target:
        """A subchain's density, given a state's other parameters."""
        values = np.array(now.state.params.regions)
        return Target(now.state.filtered.evidence, now.surrogate, values, self.position_priors, 1.0)

    def run(
        self,
        target: Target,
        vector: np.ndarray,
        positions: np.ndarray,
        n_sweeps: int,
        rng: np.random.Generator,
    ) -> tuple[Warp, Path]:
        """Run a subchain from a point. Also returns the warp that its path is in."""
        warp = self.warp._replace(origin=self.warp.origin + self.mode.shift(vector))
        point = warp.forward(vector[self.mode.regional])
        return warp, run_subchain(
            self.tables, target, warp, self.mixture, point, positions, n_sweeps, rng
        )

    def scattered(
        self, rng: np.random.Generator, spread: float
    ) -> tuple[np.ndarray, dict[str, int]]:
        """A vector and whole numbers to start a chain from: any mode, with the others scattered."""
        mode = self.mode
        vector = mode.scattered(rng, spread)
        if not mode.regional:
            return vector, mode.integers
        walker = rng.integers(N_WALKERS)
        vector[mode.regional] = self.ends[walker] + mode.shift(vector)
        return vector, self.choices.integers(self.end_positions[walker])

    def _tabulate(self, states: States) -> Tables:
        mode, density = self.mode, states.density
        slots = np.array(list(states.priors.regional), dtype=np.int64)
        middle, scale = mode.vector[mode.regional], mode.scales[mode.regional]
        distances = np.sinh(KNOT_STEP * np.arange(-N_KNOTS, N_KNOTS + 1))
        natural, log_prior = np.empty((2, len(slots), len(distances)))
        for n, (slot, element) in enumerate(states.priors.regional.items()):
            vector = mode.vector.copy()
            for knot, distance in enumerate(distances):
                vector[element] = middle[n] + scale[n] * distance
                log_prior[n, knot], params = states.priors.read(vector)
                natural[n, knot] = params.regions[slot]
        log_prior[log_prior < log_prior[:, [N_KNOTS]] - MAX_PRIOR_FALL] = -np.inf
        tables = self.choices.entries, density.forcing, density.course
        return Tables(slots, middle, scale, natural, log_prior, *tables)

    def _anneal(self, whitening: Whitening) -> None:
        mode, starts, rng = self.mode, self.choices.starts, np.random.default_rng(0)
        by_block = np.split(self.position_priors, starts[1:-1])
        prior = np.concatenate([special.softmax(block) for block in by_block])
        middle = self.tables.middle
        self.warp = Warp(middle, np.full(len(middle), 1e-9))
        root = np.diag(2 * self.tables.scale)
        self.mixture = Mixture(np.ones(1), 0 * middle[None], root[None], prior[None], starts)

        walkers = mode.sample(N_WALKERS, rng)
        moves = SiteMoves(mode, whitening, mode.ellipse)
        self.ends = np.tile(middle, (N_WALKERS, 1))
        self.end_positions = np.tile(self.choices.positions(mode.integers), (N_WALKERS, 1))
        warm = []
        for power, n_sweeps, is_warm, scans in STAGES:
            draws = np.empty((N_WALKERS, n_sweeps, len(middle)))
            positions = np.empty((N_WALKERS, n_sweeps, len(starts) - 1), np.int64)
            if power == 1:
                self._move_others(moves, walkers, rng)
            vectors = np.array([walker.state.vector for walker in walkers])
            shifts = np.array([mode.shift(vector) for vector in vectors])
            vectors[:, mode.regional] = self.ends + shifts
            targets = [self.target_at(whitening.of(now.state)) for now in walkers]
            for n, target in enumerate(targets):
                tempered = target._replace(power=power)
                _, path = self.run(tempered, vectors[n], self.end_positions[n], n_sweeps, rng)
                draws[n], positions[n] = self.warp.inverse(path.warped), path.positions
            self.ends, self.end_positions = draws[:, -1], positions[:, -1].copy()
            self.warp = Warp.fitted(draws.reshape(-1, len(middle)))
            self.mixture = fit_mixture(self.warp.forward(draws), positions, prior, starts)
            if scans:
                self._scan(targets[0], shifts[0])
            if is_warm:
                warm.append((draws, positions))
            elif power == 1:
                values, cells = (np.concatenate(part) for part in zip(*warm, strict=True))
                wide = fit_mixture(self.warp.forward(values), cells, prior, starts)
                self.mixture = joined(self.mixture, wide, WARM_SHARE)
        cells = self.choices.entries[positions].sum(axis=-2)
        self.n_sweeps = _sweeps_needed(np.concatenate([draws, cells], axis=-1))

    def _move_others(
        self, moves: SiteMoves, walkers: list[Whitened], rng: np.random.Generator
    ) -> None:
        """Take the walkers to their subchains' ends, recentre the surrogate, and move the rest.

        The moves also tune the ellipse that every chain starts with.
        """
        mode, whitening = self.mode, moves.whitening
        for n, (end, positions) in enumerate(zip(self.ends, self.end_positions, strict=True)):
            state = whitening.states.relabelled(walkers[n].state, self.choices.integers(positions))
            vector = state.vector.copy()
            vector[mode.regional] = end + mode.shift(vector)
            if moved := whitening.at(walkers[n]._replace(state=state), vector):
                walkers[n] = moved
                whitening.recentre(moved, RECENTRING)
        self.centre = whitening.centre
        walkers[:] = [whitening.recentred(now) for now in walkers]
        for _ in range(CHEAP_MOVES if moves.are_cheap else COSTLY_MOVES):
            walkers[:] = [moves.move(now, rng, tune=True) for now in walkers]
        vectors = np.array([now.state.vector for now in walkers])
        self.ends = np.array([vector[mode.regional] - mode.shift(vector) for vector in vectors])

    def _scan(self, target: Target, shift: np.ndarray) -> None:
        """Give up to half of each table to the cells that are best at its centre.

        A cell can stand far above its neighbours, so the walkers may never have tried it.
        """
        mixture, choices = self.mixture, self.choices
        warp = self.warp._replace(origin=self.warp.origin + shift)
        pairs = np.arange(choices.starts[1]).reshape(-1, choices.n_ranks)
        for centre, table in zip(mixture.centres, mixture.tables, strict=True):
            usual_rank = table[pairs].sum(axis=0).argmax()
            course = pairs.size + int(table[pairs.size :].argmax())
            by_row = scan(self.tables, target, warp, centre, pairs[:, usual_rank].copy(), course)
            best = pairs[np.argsort(-by_row)[:SCANNED_ROWS]].ravel()
            logp = scan(self.tables, target, warp, centre, best, course)
            if np.isfinite(logp.max()):
                # Where the likelihood is flat, the best rows hold little of the posterior.
                share = np.sort(special.softmax(by_row.clip(-1e300)))[-SCANNED_ROWS:].sum() ** 4 / 2
                table[: pairs.size] *= 1 - share
                table[best] += share * special.softmax(SCAN_POWER * logp)


def _sweeps_needed(draws: np.ndarray) -> int:
    """The lag by which every column of some draws (walker, sweep, column) has lost its memory.

    What is left at a long lag is due to the walkers' other parameters, and is not counted.
    """
    lags = [*range(MIN_SWEEPS, MAX_SWEEPS), 2 * MAX_SWEEPS]
    *changes, whole = (((draws[:, lag:] - draws[:, :-lag]) ** 2).mean(axis=(0, 1)) for lag in lags)
    for lag, change in zip(lags, changes, strict=False):
        if (change >= (1 - MAX_CORRELATION) * whole).all():
            return lag
    return MAX_SWEEPS
