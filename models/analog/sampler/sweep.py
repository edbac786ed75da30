"""The memory variant's sampler."""

import math
from copy import deepcopy
from functools import cached_property

import numpy as np

from envbayes.inference.steps import GridGibbs
from envbayes.inference.steps.base import Point
from envbayes.inference.steps.elliptical import Pace
from envbayes.inference.steps.grid import draw_cells
from envbayes.inference.steps.warped import Warp
from envbayes.models.analog.sampler.base import MemoryStep
from envbayes.models.analog.sampler.mode import Mode
from envbayes.models.analog.sampler.shock_kernels import residual_grad, unwhiten, whiten
from envbayes.models.analog.sampler.states import State
from envbayes.models.analog.sampler.subchain_kernels import BANDWIDTH, Guide, run_subchain
from envbayes.models.analog.sampler.whitened import Whitened, Whitening

N_KNOTS, TABLE_SDS = 121, 20  # each of the subchain's tables spans this many sds either way
START_SPREAD = 1.5  # of the posterior's sds, so that R-hat has a disagreement to lose
TUNING_REPEATS, SUBCHAIN_SWEEPS = 2, 3
REFITS = 20, 50  # the tuning steps, before its last, at which the subchain is fitted again
CURVATURE_DRAWS = 15  # the draws that the curvature at the mode is worth to it


class QuickPace(Pace):
    """Repeats a move until the draws are close to independent."""

    MAX_REPEATS, CORRELATION = 6, 0.4


class MemorySweep(MemoryStep):
    """Updates every variable of the memory graph, guided by a normal approximation.

    The coefficients move by split HMC. The parameters move with the coefficients held at the same
    place in that approximation, which carries them along. So the parameters mix almost as if the
    coefficients were integrated out, yet every move is tested against the exact density.
    """

    name = "memory_sweep"
    TARGET_ACCEPTANCE, MIN_STEPS, MAX_STEPS = 0.9, 2, 12

    @cached_property
    def mode(self) -> Mode:
        """Where the chains set out from, with their first proposals."""
        return Mode(self.states, self.grids)

    @cached_property
    def first_guide(self) -> Guide:
        """The subchain's tables and proposals, before any draw."""
        return self.tabulate(self.mode.vector[None])

    def restart(self) -> None:
        super().restart()
        self.regional, self.others = self.mode.regional, self.mode.others
        self.whitening = Whitening(self.states)
        self.whitening.offset = self.mode.offset
        self.ellipse, self.guide = deepcopy(self.mode.ellipse), self.first_guide
        self.pace = QuickPace(self.others)
        self.visited: list[np.ndarray] = []
        self.step_size, self.subchain_acceptance = 0.7, 1.0

    def move(self, state: State, point: Point) -> tuple[State, float]:
        now = self.whitening.of(state)
        if self.tune:
            now = self.adapt(self.set_out(now) if self.n_tuned == 1 else now)
        now, acceptance = self.move_coefficients(now)
        for _ in range(TUNING_REPEATS if self.tune else self.pace.repeats):
            before, now = now, self.move_others(now)
            if self.tune and self.n_tuned > self.n_tune / 2:
                self.pace.record(before.state.vector, now.state.vector)
        # A long subchain gains nothing if its end is often refused, so it is then cut in parts.
        n_parts = 1 if self.subchain_acceptance > 0.85 else SUBCHAIN_SWEEPS
        for _ in range(n_parts):
            now = self.move_regional(now, point, SUBCHAIN_SWEEPS // n_parts)
        return now.state, acceptance

    # Moves.

    def move_coefficients(self, now: Whitened) -> tuple[Whitened, float]:
        """Update each period's coefficients by split HMC (Shahbaba et al. 2014).

        The normal part of the motion is an exact rotation. A quarter turn gives a fresh point.
        """
        n_steps = min(max(math.ceil(math.pi / 2 / self.step_size), self.MIN_STEPS), self.MAX_STEPS)
        size = math.pi / 2 / n_steps * self.rng.uniform(1.0, 1.3)
        cos, sin = math.cos(size / 2), math.sin(size / 2)
        state, white = now.state, now.white
        momentum = first = self.rng.standard_normal(white.shape)
        with np.errstate(all="ignore"):
            for _ in range(n_steps):
                white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
                momentum += size * residual_grad(
                    state.filtered.counts, state.prior, now.normal, white
                )
                white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
            trial = self.states.with_coefficients(state, unwhiten(now.normal, white))
            change = trial.by_period - state.by_period - (momentum**2 - first**2).sum(axis=0) / 2
        state, rates = self.accept_periods(state, trial, change)
        acceptance = float(rates.mean())
        if self.tune:
            self.step_size *= math.exp((acceptance - self.TARGET_ACCEPTANCE) / self.n_tuned**0.5)
            self.step_size = min(self.step_size, 1.0)
        return now._replace(state=state, white=whiten(now.normal, state.coefficients)), acceptance

    def move_regional(self, now: Whitened, point: Point, n_sweeps: int) -> Whitened:
        """Update the anomalies' and the analogs' parameters, by a subchain and one exact test."""
        guide, state = self.guide, now.state
        if not self.regional:
            return now
        drawn = {
            entry: self.from_prior(gibbs, point, n_sweeps) for entry, gibbs in self.gibbs.items()
        }
        first, proposed = state.vector[self.regional], np.full((n_sweeps, 3), -1)
        for entry, values in drawn.items():
            proposed[:, entry] = self.states.density.cells(state.integers | values)[:, entry]
        end, taken, rise = run_subchain(
            state.filtered.evidence,
            self.states.density.forcing,
            self.states.density.course,
            state.cell,
            proposed,
            now.surrogate,
            guide,
            np.array(state.params.regions),
            np.linalg.solve(guide.root, guide.warp.forward(first) - guide.centre),
            self.rng,
        )
        last = guide.warp.inverse(end)
        if last is None or not math.isfinite(rise):
            return now
        vector = state.vector.copy()
        vector[self.regional] = last
        rise -= float(guide.warp.log_jacobian(last) - guide.warp.log_jacobian(first))
        integers = {
            name: int(values[taken[entry]])
            for entry in drawn
            for name, values in drawn[entry].items()
            if taken[entry] >= 0
        }
        start = now._replace(state=self.states.relabelled(state, integers))
        trial = self.whitening.at(start, vector)
        acceptance = math.exp(min(trial.logp - now.logp - rise, 0)) if trial else 0.0
        if self.tune:
            self.subchain_acceptance += (acceptance - self.subchain_acceptance) / 30
        return trial if trial and self.rng.random() < acceptance else now

    def from_prior(self, gibbs: GridGibbs, point: Point, size: int) -> dict[str, np.ndarray]:
        """Draw one block of whole numbers from their prior."""
        cells = draw_cells(gibbs.graph_terms(point), self.rng, size)
        positions = zip(gibbs.grids.items(), cells, strict=True)
        return {name: grid[position] for (name, grid), position in positions}

    def move_others(self, now: Whitened) -> Whitened:
        """Update the other parameters, each trial with its own pass over the counts."""
        last: Whitened | None = now

        def logp(values: np.ndarray) -> float:
            nonlocal last
            last = self.whitening.at(now, self.mode.carried(now.state.vector, values))
            return last.logp if last else -math.inf

        current = now.state.vector[self.others]
        if not self.others:
            return now
        moved = self.ellipse.move(current, now.logp, logp, self.rng, self.tune)
        return now if moved is current or last is None else last

    # Tuning.

    def set_out(self, now: Whitened) -> Whitened:
        """Begin tuning from a point scattered about the mode, unless the chain's own is better."""
        white = self.rng.standard_normal(now.white.shape)
        now = self.whitening.of(self.states.with_integers(now.state, self.mode.integers))
        vectors = now.state.vector, self.mode.scattered(self.rng, START_SPREAD)
        trials = [self.whitening.at(now._replace(white=white), vector) for vector in vectors]
        return max(filter(None, trials), key=lambda trial: trial.logp)

    def adapt(self, now: Whitened) -> Whitened:
        """Take one tuning step: move the surrogate's centre, and on a schedule refit the rest."""
        self.visited.append(now.state.vector)
        self.whitening.recentre(now, 1 / (4 + self.n_tuned))
        if self.n_tuned in (*REFITS, self.n_tune):
            self.guide = self.tabulate(np.array(self.visited[self.n_tuned // 8 :]))
        if self.n_tuned == self.n_tune:
            self.pace.update()
        return self.whitening.of(now.state)

    def tabulate(self, draws: np.ndarray) -> Guide:
        """Fit the subchain's proposals to some draws, and tabulate each prior about them."""
        slots = np.array(list(self.states.priors.regional), dtype=np.int64)
        warp = Warp.fitted(draws[:, self.regional])
        warped = warp.forward(draws[:, self.regional])
        centre = warped.mean(axis=0)
        deviations = warped - centre
        cov = deviations.T @ deviations + CURVATURE_DRAWS * self.mode.regional_cov
        cov /= len(draws) - 1 + CURVATURE_DRAWS
        alone = slots == BANDWIDTH  # the analogs are averaged again only when it moves
        root = np.linalg.cholesky(cov * (alone[:, None] == alone))
        spacing = 2 * TABLE_SDS * np.linalg.norm(root, axis=1) / (N_KNOTS - 1)
        low = warp.origin - spacing * (N_KNOTS - 1) / 2
        natural, log_prior = np.empty((2, len(slots), N_KNOTS))
        for n, (slot, element) in enumerate(self.states.priors.regional.items()):
            vector = draws[-1].copy()
            for knot in range(N_KNOTS):
                vector[element] = low[n] + spacing[n] * knot
                log_prior[n, knot], params = self.states.priors.read(vector)
                natural[n, knot] = params.regions[slot]
        return Guide(slots, low, spacing, natural, log_prior, warp, centre, root)
