"""The fitted model as a linear mixed model, in which simpler estimates have closed forms.

About the posterior means, group j's working response is X b + Z u + e. Here b is the population's
means and the shared terms, u is the group's own departures, and e has the GLM's weights W:

    inv(V) = W - W Z inv(Z' W Z + inv(cov u)) Z' W
    information[j] = X' inv(V) X        score[j] = X' inv(V) (Z u + e)
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from envbayes.models.grouped.data.baselines import working_values
from envbayes.models.grouped.data.build import GroupedData
from envbayes.models.grouped.prediction.draws import GroupedDraws


class Linearised(NamedTuple):
    """The rows' residuals, and what they say of the terms b.

    Attributes
    ----------
    terms
        A row for each of b. `mean` and `sd` are the posterior's, where `sd` is no less than the
        data alone leave. `is_slope` is false for an intercept. `within` is the estimate from
        differences within groups alone, with the sd `within_sd`. `within_gap_sd` is that of its
        distance from `mean`.
        `robust_sd` is from leaving out each group in turn, and has `robust_dof` degrees of freedom.
    group, weight, score
        (row,): each row's group, and its Fisher information and score in its linear predictor.
    influence
        (row, term): how far b moves with each row's linear predictor.
    residual_dof
        The number of rows, less the effective number of coefficients.
    """

    terms: pd.DataFrame
    group: np.ndarray
    weight: np.ndarray
    score: np.ndarray
    influence: np.ndarray
    residual_dof: float


def linearise(data: GroupedData, draws: GroupedDraws) -> Linearised:
    """Linearise the model about its posterior means."""
    layout = data.layout
    pooled = layout.columns(layout.pooled)
    own, fixed = pooled + layout.columns(layout.unpooled), pooled + layout.columns(layout.shared)
    n_pooled, n_fixed = len(pooled), len(fixed)
    names = [layout.terms[k] for k in fixed]
    posterior = np.hstack([draws.population_mean[:, :n_pooled], draws.shared])

    # In units of the vague working prior, whose precision of one keeps every matrix invertible.
    unit = data.scales.working_prior(layout.terms).sd
    own_precision = np.eye(len(own))
    cov = draws.population_cov().mean(axis=0)[:n_pooled, :n_pooled]
    own_precision[:n_pooled, :n_pooled] = np.linalg.inv(cov / np.outer(unit[pooled], unit[pooled]))
    coefficients, dispersions = draws.typical_terms(layout)
    departures = (coefficients[:, pooled] - posterior[:, :n_pooled].mean(axis=0)) / unit[pooled]
    # Beside the groups' means of a covariate, its slope is that within groups (Mundlak 1978).
    means = np.array([rows.design[:, fixed].mean(axis=0) for rows in data.groups.values()])
    means = (means - means.mean(axis=0)) * unit[fixed]
    varies = np.array([np.ptp(rows.design[:, fixed], axis=0) > 0 for rows in data.groups.values()])
    varies_within = varies.any(axis=0)
    is_slope = varies_within | (np.ptp(means, axis=0) > 0)

    informations, scores, by_row, n_effective = [], [], [], 0.0
    for j, rows in enumerate(data.groups.values()):
        predictor = rows.design @ coefficients[j] + rows.offset
        weight, score = working_values(rows, layout, predictor, dispersions[j])
        design = rows.design * unit
        x = np.hstack([design[:, fixed], np.tile(means[j, varies_within], (len(design), 1))])
        z = design[:, own]
        weighted_z = weight[:, None] * z
        smoother = np.linalg.solve(z.T @ weighted_z + own_precision, weighted_z.T)
        unexplained = x - z @ (smoother @ x)
        solved = weight[:, None] * unexplained  # inv(V) X
        informations.append(x.T @ solved)
        scores.append(unexplained.T @ (score + weighted_z[:, :n_pooled] @ departures[j]))
        by_row.append((np.full(len(weight), j), weight, score, solved[:, :n_fixed]))
        n_effective += np.trace(smoother @ z)
    information, score = np.array(informations), np.array(scores)

    within_cov = np.linalg.inv(information.sum(axis=0) + np.eye(score.shape[1]))
    within_step = (within_cov @ score.sum(axis=0))[:n_fixed]
    information, score = information[:, :n_fixed, :n_fixed], score[:, :n_fixed]
    precision = information.sum(axis=0) + np.eye(n_fixed)
    cov = np.linalg.inv(precision)
    # A linear model's estimate is not quite the posterior mean, so all are measured from it.
    step = cov @ score.sum(axis=0)
    ratio, dof = _jackknife(information, score - information @ step, precision)

    unit, sd = unit[fixed], np.sqrt(cov.diagonal())
    within_variance = np.where(varies_within, within_cov.diagonal()[:n_fixed], np.nan)
    within = posterior.mean(axis=0) + (within_step - step) * unit
    terms = {
        "mean": posterior.mean(axis=0),
        "sd": np.maximum(posterior.std(axis=0), sd * unit),
        "is_slope": is_slope,
        "within": np.where(varies_within, within, np.nan),
        "within_sd": np.sqrt(within_variance) * unit,
        "within_gap_sd": np.sqrt(np.maximum(within_variance - sd**2, 0)) * unit,
        "robust_sd": ratio * sd * unit,
        "robust_dof": dof,
    }
    group, weight, score, solved = map(np.concatenate, zip(*by_row, strict=True))
    residual_dof = len(group) - n_effective - len(layout.shared)
    return Linearised(
        pd.DataFrame(terms, names), group, weight, score, solved @ cov * unit, residual_dof
    )


def _jackknife(
    information: np.ndarray, score: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How far each term moves without one group, over how far the model says that it should.

    Returns that ratio of root mean squares, and its degrees of freedom by Satterthwaite's rule.
    """
    without = np.linalg.inv(precision - information)
    moves = (without @ score[..., None])[..., 0]
    expected = (without - np.linalg.inv(precision)).diagonal(axis1=1, axis2=2).clip(1e-100)
    total = expected.sum(axis=0)
    dof = np.minimum(total**2 / (expected**2).sum(axis=0), len(score) - 1)
    return np.sqrt((moves**2).sum(axis=0) / total), dof
