"""A collapsed Gibbs sampler of the model in graph/changes.py."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import lapack

from envbayes.inference.core.priors import PriorOrConstant
from envbayes.inference.core.support import draw_prior
from envbayes.models.changepoint.options.parameters import CHANGE_PARAMETERS
from envbayes.models.changepoint.sampler.change_kernels import draw_candidates

TUNE = 50
SWEEPS = 2  # for each draw
PROPOSALS = 4  # of each parameter, in each sweep
# The elements of `params`, as in CHANGE_PARAMETERS. The first two also number the candidates'
# kinds, of which they are the prior probabilities.
STEP, ODD, SHIFT_SD, DRIFT_SD, DRIFT_CORRELATION = range(len(CHANGE_PARAMETERS))
PROBABILITIES = [STEP, ODD]


class ChangeDraws(NamedTuple):
    """One chain's draws, along the first axis of each array.

    Attributes
    ----------
    params
        The parameters, in the order of `CHANGE_PARAMETERS`.
    baselines
        Each season's baseline.
    sizes
        Each candidate's size, which is zero where it is absent.
    """

    params: np.ndarray
    baselines: np.ndarray
    sizes: np.ndarray


class ChangeSampler:
    """Draws which candidate shifts are present in a series, their sizes, and their parameters.

    The candidates are a step at each period but the first, and then each period alone as an odd
    season. The methods' `present` says which are present.

    Parameters
    ----------
    difference, covariance
        (n_periods,) and (n_periods, n_periods): the centred series, and its errors' covariance.
    periods
        Each period's `season` and `number`.
    baseline_sd
        The prior sd of the seasons' baselines.
    own_sd
        The sd of what the stations' own changes add to a candidate that is present.

    Attributes
    ----------
    seasons
        The names of the seasons that have a baseline.
    shapes
        (n_candidates, n_periods): what each candidate adds to the series, at a size of one.
    """

    def __init__(
        self,
        difference: np.ndarray,
        covariance: np.ndarray,
        periods: pd.DataFrame,
        baseline_sd: float,
        own_sd: float,
    ) -> None:
        self.difference = difference
        self.covariance = covariance
        self.periods = periods
        self.baseline_sd = baseline_sd
        self.own_sd = own_sd
        indicators = pd.get_dummies(periods.season.cat.remove_unused_categories()).T
        self.seasons = indicators.index.to_numpy(str)
        self.baseline_design = baseline_sd * indicators.to_numpy(float)
        n_periods = len(periods)
        steps = np.triu(np.ones((n_periods, n_periods)))[1:]
        self.shapes = np.vstack([steps, np.eye(n_periods)])
        self.kinds = np.repeat([STEP, ODD], [n_periods - 1, n_periods])
        number = periods.number.to_numpy()
        self.lag_between = abs(number - number[:, None])
        self.lags = np.arange(self.lag_between.max() + 1)

    def run_chain(
        self, priors: Mapping[str, PriorOrConstant], draws: int, seed: int | np.random.SeedSequence
    ) -> ChangeDraws:
        """Run one chain, which starts with no candidate present."""
        rng = np.random.default_rng(seed)
        shape = (TUNE + draws, SWEEPS, PROPOSALS)
        size = int(np.prod(shape))
        prior_draws = [draw_prior(priors[name], size, rng) for name in CHANGE_PARAMETERS]
        params = np.array([values[-1] for values in prior_draws])
        present = np.zeros(len(self.kinds), bool)
        kept = []
        for proposals_by_sweep in np.column_stack(prior_draws).reshape(*shape, -1):
            for proposals in proposals_by_sweep:
                self._update_present(present, params, rng)
                params = self._draw_params(present, params, proposals, rng)
            kept.append((params, *self._draw_sizes(present, params, rng)))
        return ChangeDraws(*(np.array(column) for column in zip(*kept[TUNE:], strict=True)))

    def log_evidence(self, present: np.ndarray, params: np.ndarray) -> float:
        """The log density of the series, up to a constant, with the sizes integrated out."""
        chol = lapack.dpotrf(self._marginal_cov(present, params), lower=1)[0]
        white = lapack.dtrtrs(chol, self.difference, lower=1)[0]
        return -np.log(chol.diagonal()).sum() - white @ white / 2

    def _noise_cov(self, params: np.ndarray) -> np.ndarray:
        """The covariance of the errors and the drift."""
        autocovariance = params[DRIFT_SD] ** 2 * params[DRIFT_CORRELATION] ** self.lags
        return self.covariance + autocovariance[self.lag_between]

    def _size_sd(self, params: np.ndarray) -> float:
        """The prior sd of a candidate's shift and the stations' own changes together."""
        return math.hypot(params[SHIFT_SD], self.own_sd)

    def _design(self, present: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The rows that standard normal weights multiply: baselines, then present candidates."""
        return np.concatenate([self.baseline_design, self.shapes[present] * self._size_sd(params)])

    def _marginal_cov(self, present: np.ndarray, params: np.ndarray) -> np.ndarray:
        design = self._design(present, params)
        return self._noise_cov(params) + design.T @ design

    def _update_present(
        self, present: np.ndarray, params: np.ndarray, rng: np.random.Generator
    ) -> None:
        solved = np.ascontiguousarray(_solve(self._marginal_cov(present, params), self.shapes.T).T)
        log_odds = special.logit(params[PROBABILITIES])[self.kinds]
        gumbels = rng.gumbel(size=(4, len(present)))
        variance = self._size_sd(params) ** 2
        draw_candidates(self.shapes, solved, self.difference, present, log_odds, variance, gumbels)

    def _draw_params(
        self,
        present: np.ndarray,
        params: np.ndarray,
        proposals: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Each proposal is a draw from the prior, which therefore cancels whatever it is."""
        # Each probability is chosen among its current value and the proposals, by likelihood.
        n_present = np.bincount(self.kinds, present)
        n_absent = np.bincount(self.kinds, ~present)
        choices = np.vstack([params, proposals])[:, PROBABILITIES]
        logps = special.xlogy(n_present, choices) + special.xlog1py(n_absent, -choices)
        chosen = (logps + rng.gumbel(size=logps.shape)).argmax(axis=0)
        params = params.copy()
        params[PROBABILITIES] = choices[chosen, PROBABILITIES]

        # The others take Metropolis steps.
        current_logp = self.log_evidence(present, params)
        for proposal in proposals:
            for index in (SHIFT_SD, DRIFT_SD, DRIFT_CORRELATION):
                if proposal[index] == params[index]:  # as it is when the parameter is fixed
                    continue
                trial = params.copy()
                trial[index] = proposal[index]
                trial_logp = self.log_evidence(present, trial)
                if trial_logp > current_logp - rng.exponential():
                    params, current_logp = trial, trial_logp
        return params

    def _draw_sizes(
        self, present: np.ndarray, params: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The seasons' baselines and the candidates' sizes, from their normal conditional."""
        design = self._design(present, params)
        solved = _solve(self._noise_cov(params), design.T).T
        precision = solved @ design.T + np.eye(len(design))
        noise = np.linalg.cholesky(precision) @ rng.standard_normal(len(design))
        weights = _solve(precision, solved @ self.difference + noise)
        n_seasons = len(self.seasons)
        sizes = np.zeros(len(present))
        # The series shows only that sum, which is split as the priors would split it.
        white, noise = weights[n_seasons:], rng.standard_normal(present.sum())
        share = params[SHIFT_SD] / self._size_sd(params)
        sizes[present] = share * (params[SHIFT_SD] * white + self.own_sd * noise)
        return weights[:n_seasons] * self.baseline_sd, sizes


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """LAPACK is called directly, as SciPy's checks would take longer than the work."""
    return lapack.dposv(matrix, right)[1]
