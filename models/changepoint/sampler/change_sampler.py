"""A collapsed Gibbs sampler of `graph.build_changes`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import lapack

from envbayes.inference.core.priors import PriorOrConstant
from envbayes.inference.core.support import draw_prior
from envbayes.models.changepoint.options.settings import CHANGE_PRIORS
from envbayes.models.changepoint.sampler.change_kernels import draw_candidates

SWEEPS, TRIES, BURN_IN = 2, 4, 50


class Series:
    """The candidates are a step at each period but the first, and then each period alone.

    `on` says which are present, and `values` are the parameters of `CHANGE_PRIORS`.
    """

    def __init__(
        self,
        difference: np.ndarray,
        covariance: np.ndarray,
        periods: pd.DataFrame,
        baseline_sd: float,
    ) -> None:
        self.difference, self.covariance = difference, covariance
        self.periods, self.baseline_sd = periods, baseline_sd
        n, number = len(periods), periods.number.to_numpy()
        self.seasons = pd.get_dummies(periods.season.cat.remove_unused_categories()).T
        self.baselines = baseline_sd * self.seasons.to_numpy(float)
        self.shapes = np.vstack([np.triu(np.ones((n, n)))[1:], np.eye(n)])
        self.kinds = np.repeat([0, 1], [n - 1, n])
        self.apart = abs(number - number[:, None])
        self.lags = np.arange(self.apart.max() + 1)

    def chain(
        self, priors: Mapping[str, PriorOrConstant], draws: int, seed: Any
    ) -> list[np.ndarray]:
        """The draws of the parameters, of each season's baseline, and of the candidates' sizes."""
        rng, shape = np.random.default_rng(seed), (BURN_IN + draws, SWEEPS, TRIES)
        offers = [draw_prior(priors[name], int(np.prod(shape)), rng) for name in CHANGE_PRIORS]
        on, values, kept = self.kinds < 0, np.array([one[-1] for one in offers]), []
        for sweeps in np.column_stack(offers).reshape(*shape, -1):
            for tries in sweeps:
                solved = _solve(self._total(on, values), self.shapes.T).T
                odds, noise = special.logit(values[:2])[self.kinds], rng.gumbel(size=(4, len(on)))
                given = self.difference, on, odds, values[2] ** 2, noise
                draw_candidates(self.shapes, np.ascontiguousarray(solved), *given)
                values = self._draw_values(on, values, tries, rng)
            kept.append((values, *self._draw_sizes(on, values, rng)))
        return [np.array(one) for one in zip(*kept[BURN_IN:], strict=True)]

    def log_evidence(self, on: np.ndarray, values: np.ndarray) -> float:
        root = lapack.dpotrf(self._total(on, values), lower=1)[0]
        white = lapack.dtrtrs(root, self.difference, lower=1)[0]
        return -np.log(root.diagonal()).sum() - white @ white / 2

    def _noise(self, values: np.ndarray) -> np.ndarray:
        return self.covariance + (values[3] ** 2 * values[4] ** self.lags)[self.apart]

    def _terms(self, on: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The rows that standard normal weights multiply."""
        return np.concatenate([self.baselines, self.shapes[on] * values[2]])

    def _total(self, on: np.ndarray, values: np.ndarray) -> np.ndarray:
        terms = self._terms(on, values)
        return self._noise(values) + terms.T @ terms

    def _draw_values(
        self, on: np.ndarray, values: np.ndarray, offers: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Each offer is a draw from the prior, which therefore cancels whatever it is."""
        hits, misses = np.bincount(self.kinds, on), np.bincount(self.kinds, ~on)
        chances = np.vstack([values[:2], offers[:, :2]])
        scores = special.xlogy(hits, chances) + special.xlog1py(misses, -chances)
        values = np.append(
            chances[(scores + rng.gumbel(size=scores.shape)).argmax(axis=0), [0, 1]], values[2:]
        )
        current = self.log_evidence(on, values)
        for offer in offers:
            for k in np.flatnonzero(offer[2:] != values[2:]) + 2:
                trial = values.copy()
                trial[k] = offer[k]
                if (found := self.log_evidence(on, trial)) > current - rng.exponential():
                    values, current = trial, found
        return values

    def _draw_sizes(
        self, on: np.ndarray, values: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        terms, sizes = self._terms(on, values), np.zeros(len(on))
        solved = _solve(self._noise(values), terms.T).T
        precision = solved @ terms.T + np.eye(len(terms))
        noise = np.linalg.cholesky(precision) @ rng.standard_normal(len(terms))
        weights = _solve(precision, solved @ self.difference + noise)
        sizes[on] = weights[len(self.baselines) :] * values[2]
        return weights[: len(self.baselines)] * self.baseline_sd, sizes


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """LAPACK is called directly, as SciPy's checks would take longer than the work."""
    return lapack.dposv(matrix, right)[1]
