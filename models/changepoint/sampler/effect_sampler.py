"""A collapsed sampler of the model in graph/effect.py, and forecasts from its draws."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from envbayes.inference.logp.prior_logp import PriorLogp
from envbayes.inference.steps.modes import climb, measure_scales, stride
from envbayes.inference.steps.warped import WarpedEllipse
from envbayes.models.changepoint.data.intervention import DAYS_A_YEAR, Comparison
from envbayes.models.changepoint.options.parameters import EFFECT_PARAMETERS
from envbayes.models.changepoint.sampler import effect_kernels
from envbayes.models.changepoint.sampler.effect_kernels import NOISE, SWING, TREND

TUNE = 400  # moves
MOVES = 2  # for each draw
CLIMBS = 2  # towards the mode, before the first move


class EffectDraws(NamedTuple):
    """One chain's draws, along the first axis of each array.

    Attributes
    ----------
    values
        The natural values of the priors' variables, as `PriorLogp.values` gives them.
    effect
        The mean of the observed less the counterfactual, over the intervention's days.
    counterfactual
        The whole series, for some of the draws.
    """

    values: np.ndarray
    effect: np.ndarray
    counterfactual: np.ndarray


class Filtered:
    """The days before an intervention, filtered under all the parameters but `residual_sd`.

    `params` is in the order of `EFFECT_PARAMETERS`.

    Attributes
    ----------
    sum_of_squares, log_det
        The series' squared norm under its covariance, and half that covariance's log determinant,
        at a `residual_sd` of one. They are NaN if it is singular.
    """

    def __init__(self, sampler: "EffectSampler", params: np.ndarray) -> None:
        self.sampler = sampler
        _, *passing, trend_ratio, trend_multiple = params
        self.params = np.append(passing, trend_ratio**2 / DAYS_A_YEAR)
        self.later_params = np.append(passing, (trend_multiple * trend_ratio) ** 2 / DAYS_A_YEAR)
        _, swing_ratio, _ = passing
        self.noise_scale = sampler.comparison.noise_scale / np.hypot(1, swing_ratio)
        before = sampler.comparison.before
        white, self.trends, self.state, self.cov, log_det = effect_kernels.whiten(
            sampler.days[before], self.noise_scale[before], sampler.columns, self.params
        )
        # The last row of the factor has the weights' whitened score, and the residual's norm.
        self.factor, failure = linalg.lapack.dpotrf(white.T @ white + sampler.ridge, lower=1)
        *diagonal, norm = self.factor.diagonal()
        self.sum_of_squares = math.nan if failure else norm**2
        self.log_det = log_det + np.log(diagonal).sum()

    def log_likelihood(self, sd: float) -> float:
        """At this `residual_sd`, up to a constant."""
        return -self.log_det - len(self.trends) * np.log(sd) - self.sum_of_squares / sd**2 / 2

    def draw_counterfactual(
        self, sd: float, with_past: bool, rng: np.random.Generator
    ) -> np.ndarray:
        """A draw of the counterfactual over the intervention's days, or over all the days.

        An earlier day has the trend that the days before it predict, and new swings and noise.
        """
        comparison, days = self.sampler.comparison, self.sampler.days
        n_before, during = comparison.n_before, comparison.during
        white = self.factor[-1, :-1] + sd * rng.standard_normal(len(self.factor) - 1)
        weights = linalg.lapack.dtrtrs(self.factor[:-1, :-1], white, lower=1, trans=1)[0]
        to_residual = np.append(-weights, 1)

        # The last value is known exactly, so the state's covariance is singular.
        variances, directions = np.linalg.eigh(self.cov)
        spread = directions @ (np.sqrt(variances.clip(min=0)) * rng.standard_normal(3))
        start = self.state @ to_residual / sd + spread
        states = _run_on(start, np.diff(days[n_before - 1 :]), self.later_params, rng)
        shown = during
        if with_past:
            long_gap = np.append(1e6, np.diff(days[:n_before]))  # starts from the stationary state
            past = _run_on(np.zeros(3), long_gap, self.params, rng)
            past[:, TREND] = self.trends @ to_residual / sd
            states, shown = np.vstack([past, states]), slice(None)
        passing = self.noise_scale[shown] * (states[:, SWING] + states[:, NOISE])
        expected = comparison.control[shown] + comparison.design[shown] @ weights
        return expected + sd * (states[:, TREND] + passing)


class EffectSampler:
    """Draws the parameters with all else integrated out, and then a counterfactual for each draw.

    The data pin `residual_sd` to a narrow, curved ridge. So the chain's `position` holds it as its
    distance from the best value under the other parameters. That shear has a Jacobian of one.

    Parameters
    ----------
    comparison
        The stations' series.
    prior_logp
        The priors of an effect's graph, whose inputs are `EFFECT_PARAMETERS`.
    """

    def __init__(self, comparison: Comparison, prior_logp: PriorLogp) -> None:
        self.comparison = comparison
        self.prior_logp = prior_logp
        self.days = comparison.day_numbers
        difference = comparison.observed - comparison.control
        self.columns = np.column_stack([comparison.design, difference])[comparison.before]
        n_weights = comparison.design.shape[1]
        self.ridge = np.diag(np.append(np.ones(n_weights), 0))  # the weights' prior
        self.sd_index = prior_logp.coordinates(EFFECT_PARAMETERS[0])[-1:]  # none if it is fixed

    def unshear(self, position: np.ndarray) -> tuple[np.ndarray, Filtered]:
        """The vector of `prior_logp` that a position stands for, and the days filtered under it."""
        filtered = Filtered(self, self.prior_logp.params(position))
        vector = position.copy()
        vector[self.sd_index] += np.log(filtered.sum_of_squares / len(self.columns)) / 2
        return vector, filtered

    def logp(self, position: np.ndarray) -> float:
        """The log posterior density of a position, up to a constant."""
        with np.errstate(all="ignore"):
            try:
                vector, filtered = self.unshear(position)
                sd = self.prior_logp.params(vector)[0]
                logp = self.prior_logp.logp(vector) + filtered.log_likelihood(sd)
            except ArithmeticError:  # so far out that the arithmetic fails
                return -math.inf
        return logp if math.isfinite(logp) else -math.inf

    def run_chain(
        self, draws: int, n_series: int, seed: int | np.random.SeedSequence
    ) -> EffectDraws:
        """Run one chain, and keep the whole counterfactual of `n_series` of its draws."""
        rng, comparison = np.random.default_rng(seed), self.comparison
        n_during = len(comparison.days) - comparison.n_before
        observed_mean = comparison.observed[comparison.during].mean()
        with_series = set(np.linspace(0, draws - 1, n_series).astype(int))
        values, effects, series = [], [], []
        for number, position in enumerate(self._positions(draws, rng)):
            vector, filtered = self.unshear(position)
            sd = self.prior_logp.params(vector)[0]
            counterfactual = filtered.draw_counterfactual(sd, number in with_series, rng)
            values.append(self.prior_logp.values(vector))
            effects.append(observed_mean - counterfactual[-n_during:].mean())
            if number in with_series:
                series.append(counterfactual)
        return EffectDraws(np.array(values), np.array(effects), np.array(series, np.float32))

    def _positions(self, draws: int, rng: np.random.Generator) -> list[np.ndarray]:
        start = self.prior_logp.start
        if not len(start):  # every parameter is fixed
            return [start] * draws
        last_logp = -math.inf

        def logp(position: np.ndarray) -> float:
            nonlocal last_logp
            last_logp = self.logp(position)
            return last_logp

        sheared_start = 2 * start - self.unshear(start)[0]
        position = stride(sheared_start + rng.uniform(-1, 1, len(start)), logp)
        scales = measure_scales(position, logp, np.full(len(start), 0.1))
        for _ in range(CLIMBS):
            position = climb(position, logp, scales)
            scales = measure_scales(position, logp, scales)
        ellipse = WarpedEllipse(position, scales)
        ellipse.explore(logp, rng)

        current, positions = logp(position), []
        for number in range(TUNE + draws * MOVES):
            moved = ellipse.move(position, current, logp, rng, tune=number < TUNE)
            if moved is not position:
                position, current = moved, last_logp
            positions.append(position)
        return positions[TUNE + MOVES - 1 :: MOVES]


def _run_on(
    start: np.ndarray, gaps: np.ndarray, params: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    return effect_kernels.run_on(start, gaps, params, rng.standard_normal((len(gaps), 3)))
