"""How much of each estimate comes from the counts, and how much from the priors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from envbayes.inference.core.priors import PriorOrConstant, describe_prior
from envbayes.inference.core.support import draw_prior
from envbayes.inference.diagnostics.summary import describe_draws
from envbayes.models.harvest.options import RATES, RATIO, SHARES
from envbayes.models.harvest.prediction.population import Population
from envbayes.models.harvest.sampler import kernels
from envbayes.models.harvest.sampler.density import life_table

if TYPE_CHECKING:
    from envbayes.models.harvest.results import HarvestFit

IDENTIFIED, WEAKLY, NOT, FIXED = "identified", "weakly identified", "not identified", "fixed"
N_DRAWS = 4000
# The posterior interval's width over the prior's, and the priors' share of the variance left.
NARROW, WIDE, LEANING = 1 / 3, 2 / 3, 1 / 2
TINY = 1e-15


class Learning:
    def __init__(self, fit: HarvestFit) -> None:
        self.fit = fit
        self._drawn: dict[tuple[str, str], np.ndarray] = {}

    def table(self, population: Population) -> pd.DataFrame:
        priors, classes = self.fit.model.priors_of(population.number), population.classes
        rates = np.column_stack([self._draw(name, priors[name]) for name in RATES])
        rates[:, :2] = rates[:, :2].clip(1e-6, 1e6)
        rates[:, 2:] = rates[:, 2:].clip(TINY, 1 - TINY)
        shares = kernels.stable_shares(rates, population.growth, life_table(classes))
        before = np.column_stack([shares, rates[:, 2] / rates[:, 3], rates])
        after = np.column_stack([population.shares, population.ratio, population.rates])
        names = [*(f"{SHARES}[{label}]" for label in classes.labels), RATIO, *RATES]
        table, prior = describe_draws(after, names), describe_draws(before, names)

        before, after = _unbounded(before), _unbounded(after)
        free = np.ptp(before, axis=0) > 0
        width = [
            np.ptp(np.quantile(one, [0.025, 0.975], axis=0), axis=0) for one in (after, before)
        ]
        narrowing = width[0] / np.where(free, width[1], np.nan)
        leaning = np.where(free, _from_priors(before, after, free), np.nan)
        verdict = np.select(
            [~free, narrowing > WIDE, (narrowing > NARROW) | (leaning > LEANING)],
            [FIXED, NOT, WEAKLY],
            IDENTIFIED,
        )
        # The juveniles' number is the adults' curve carried back, and two classes show no bend.
        if free[-4:-2].any():
            few = (~classes.juvenile).sum() <= 2
            resting = verdict[0 if few else -5 : -4]
            resting[resting == IDENTIFIED] = WEAKLY
        # Deaths in the hunt and natural deaths leave the same ages, whatever the counts.
        if free[-1] and free[-4:-2].any():
            verdict[-4:] = np.where(free[-4:], NOT, FIXED)
        return table.assign(
            prior_lower=prior.lower,
            prior_upper=prior.upper,
            width_ratio=narrowing,
            prior_share=leaning,
            verdict=verdict,
        ).reset_index(names="quantity")

    def _draw(self, name: str, prior: PriorOrConstant) -> np.ndarray:
        key = name, describe_prior(prior)
        if key not in self._drawn:
            self._drawn[key] = draw_prior(prior, N_DRAWS, self.fit.rng(4, RATES.index(name)))
        return self._drawn[key]


def _unbounded(values: np.ndarray) -> np.ndarray:
    """The logs of the ratio and the two shapes, and the logits of the rest."""
    found = special.logit(values.clip(TINY, 1 - TINY))
    found[:, -5:-2] = np.log(values[:, -5:-2])
    return found


def _from_priors(before: np.ndarray, after: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The share by which each variance would grow for each share that the rates' priors widened.

    In a normal model, that is 1 along a direction that the data leave open, and 0 across it.
    """
    at = np.flatnonzero(free[-4:]) - 4
    covariance = np.cov(after.T)
    explained = (covariance[:, at] ** 2 / before[:, at].var(axis=0)).sum(axis=1)
    return np.minimum(explained / np.diag(covariance).clip(min=1e-300), 1)
