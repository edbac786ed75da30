"""A pilot run, which finds the modes of the regional parameters and the whole numbers.

Where the analogs explain much, each lag count has its own best weights and variances. So some
walkers are annealed under the surrogate, and a mixture is fitted to their draws at each stage.
"""

from collections.abc import Mapping
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from envbayes.inference.steps.jumps import MixtureJump
from envbayes.inference.steps.mixture import Mixture, fit_mixture, joined
from envbayes.inference.steps.warped import Warp
from envbayes.models.analog.graph.regions import RegionParams
from envbayes.models.analog.sampler.choices import Choices
from envbayes.models.analog.sampler.mode import Mode
from envbayes.models.analog.sampler.states import States
from envbayes.models.analog.sampler.subchain_kernels import (
    KNOT_STEP,
    N_BLOCKS,
    N_KNOTS,
    Path,
    Tables,
    Target,
    run_subchain,
    scan,
)
from envbayes.models.analog.sampler.walkers import N_WALKERS, Walkers
from envbayes.models.analog.sampler.whitened import Whitened

WARM_SHARE = 0.25  # of the mixture, for its tails and its lesser modes
TAUGHT_SHARE = 0.6  # likewise, for what is fitted to the chains' own draws
KNOTS = np.sinh(KNOT_STEP * np.arange(-N_KNOTS, N_KNOTS + 1))  # in each table's own scale
MIN_SWEEPS, MAX_SWEEPS = 2, 12  # of a subchain
MAX_CORRELATION = 0.3  # from its start to its end
MAX_PRIOR_FALL = 200.0  # further out, rounding errors in the surrogate could pass for a mode
SCANNED_ROWS = 40  # of the forcing's table, which are tried with every number of analogs
SCAN_POWER = 0.6  # a cell may do better than it does at a component's centre


class Stage(NamedTuple):
    """One stage of the annealing."""

    power: float  # as in `Target`
    n_sweeps: int = 8  # of each walker
    is_early: bool = False  # whether the walkers may still be far from the posterior
    is_warm: bool = False  # whether its draws keep `WARM_SHARE` of the later mixtures
    scans: bool = False  # whether it ends with a scan of the cells


STAGES = (
    Stage(0.1, is_early=True),
    Stage(0.1, is_early=True),
    Stage(0.2, is_early=True),
    Stage(0.35, is_early=True, is_warm=True),
    Stage(0.6, is_early=True, is_warm=True),
    Stage(1.0, is_early=True, scans=True),
    Stage(1.0),
    Stage(1.0, scans=True),
    Stage(1.0, 16),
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
    jump
        Proposals for the other parameters, where the counts are few.
    ends, end_positions
        Where each walker ended.
    """

    def __init__(
        self, states: States, grids: Mapping[str, np.ndarray], position_priors: np.ndarray
    ) -> None:
        self.mode, self.choices = Mode(states, grids), Choices(states.density, grids)
        self.centre, self.position_priors = self.mode.centre, position_priors
        self.jump: MixtureJump | None = None
        if self.mode.regional:
            self.tables = self._tabulate(states)
            self._anneal(states)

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
        warp = self._warp_at(vector)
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

    @property
    def regional_names(self) -> list[str]:
        """Those of the parameters that a subchain moves."""
        return [RegionParams._fields[slot] for slot in self.tables.slots]

    def taught(self, draws: Mapping[str, Any]) -> Self:
        """A copy whose mixture also covers some chains' draws, which are natural values by name."""
        tables, columns = self.tables, []
        for n, name in enumerate(self.regional_names):
            order = tables.natural[n].argsort()
            distance = np.interp(draws[name], tables.natural[n, order], KNOTS[order])
            columns.append(tables.middle[n] + tables.scale[n] * distance)
        values = self.warp.forward(np.stack(columns, axis=-1))
        names, shape = list(self.choices.grids), columns[0].shape
        integers = [np.broadcast_to(draws[name], shape).ravel() for name in names]
        positions = [
            self.choices.positions(dict(zip(names, row, strict=True)))
            for row in np.column_stack(integers)
        ]
        found = fit_mixture(values, np.array(positions), self._prior(), self.choices.starts)
        pilot = copy(self)
        pilot.mixture = joined(self.mixture, found, TAUGHT_SHARE)
        return pilot

    def _prior(self) -> np.ndarray:
        """Each position's probability within its block."""
        by_block = np.split(self.position_priors, self.choices.starts[1:-1])
        return np.concatenate([special.softmax(block) for block in by_block])

    def _warp_at(self, vector: np.ndarray) -> Warp:
        return self.warp._replace(origin=self.warp.origin + self.mode.shift(vector))

    def _tabulate(self, states: States) -> Tables:
        mode, density = self.mode, states.density
        slots = np.array(list(states.priors.regional), dtype=np.int64)
        middle, scale = mode.vector[mode.regional], mode.scales[mode.regional]
        natural, log_prior = np.empty((2, len(slots), len(KNOTS)))
        for n, (slot, element) in enumerate(states.priors.regional.items()):
            vector = mode.vector.copy()
            for knot, distance in enumerate(KNOTS):
                vector[element] = middle[n] + scale[n] * distance
                log_prior[n, knot], params = states.priors.read(vector)
                natural[n, knot] = params.regions[slot]
        log_prior[log_prior < log_prior[:, [N_KNOTS]] - MAX_PRIOR_FALL] = -np.inf
        tables = self.choices.entries, density.forcing, density.course
        return Tables(slots, middle, scale, natural, log_prior, *tables)

    def _anneal(self, states: States) -> None:
        mode, starts, rng = self.mode, self.choices.starts, np.random.default_rng(0)
        prior, middle = self._prior(), self.tables.middle
        self.warp = Warp(middle, np.full(len(middle), 1e-9))
        root = np.diag(2 * self.tables.scale)
        self.mixture = Mixture(np.ones(1), 0 * middle[None], root[None], prior[None], starts)

        walkers, warm = Walkers(states, mode, self.choices, rng), []
        for stage in STAGES:
            if stage.power == 1:
                walkers.recentre()
            if stage.is_early and walkers.roams:
                walkers.roam(stage.power)
                if stage.power == 1:
                    walkers.settle()
            elif stage.power == 1:
                walkers.tune()
            draws, positions = self._run_subchains(walkers, stage, rng)
            self.warp = Warp.fitted(draws.reshape(-1, len(middle)))
            self.mixture = fit_mixture(self.warp.forward(draws), positions, prior, starts)
            if stage.scans:
                self._scan(walkers.points[0])
            if stage.is_warm:
                warm.append((draws, positions))
            elif stage.power == 1:
                values, cells = (np.concatenate(part) for part in zip(*warm, strict=True))
                wide = fit_mixture(self.warp.forward(values), cells, prior, starts)
                self.mixture = joined(self.mixture, wide, WARM_SHARE)
        self.ends, self.end_positions = draws[:, -1], positions[:, -1]
        self.centre, self.jump = walkers.whitening.centre, walkers.moves.jump
        cells = self.choices.entries[positions].sum(axis=-2)
        self.n_sweeps = _sweeps_needed(np.concatenate([draws, cells], axis=-1))

    def _run_subchains(
        self, walkers: Walkers, stage: Stage, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take each walker along a subchain. Returns draws and positions, by walker and sweep."""
        draws = np.empty((N_WALKERS, stage.n_sweeps, len(self.mode.regional)))
        positions = np.empty((N_WALKERS, stage.n_sweeps, N_BLOCKS), np.int64)
        for n, now in enumerate(walkers.points):
            target = self.target_at(now)._replace(power=stage.power)
            start = self.choices.positions(now.state.integers)
            _, path = self.run(target, now.state.vector, start, stage.n_sweeps, rng)
            draws[n], positions[n] = self.warp.inverse(path.warped), path.positions
        walkers.place(draws[:, -1], positions[:, -1])
        return draws, positions

    def _scan(self, now: Whitened) -> None:
        """Give up to half of each table to the cells that are best at its centre.

        A cell can stand far above its neighbours, so the walkers may never have tried it.
        """
        mixture, choices, target = self.mixture, self.choices, self.target_at(now)
        warp = self._warp_at(now.state.vector)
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
