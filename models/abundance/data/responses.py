"""What a survey recorded: whether a family can take it, and which family suits its counts."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from envbayes.data.core.errors import InputError
from envbayes.data.tables.tables import Table
from envbayes.inference.distributions.families import (
    NegativeBinomial,
    NegativeBinomial1,
    PoissonLognormal,
)
from envbayes.inference.distributions.family import Family

MAX_COUNT = 2**31 - 1
# The Poisson-lognormal's mean holds the variance of its noise, and so a tail that no survey sees.
# It is chosen only if there are counts enough to show that this is harmless.
MIN_POSITIVE_COUNTS = 30
MIN_COUNTS_FOR_SIZE = 10  # above zero. Fewer cannot show that the noise is mild
MIN_SIZE = 0.5  # of a negative binomial's fit
MIN_RAW_SIZE = 0.1  # of its fit with no terms, which cannot explain a lone school away
MAX_EXCESS = 1.1  # the sum of the lognormal's fitted means, over that of the negative binomial's
EFFECT_SD = 3.0  # of the log mean in each direction, under the penalty that keeps a fit finite
CLEAR_GAIN = 3.0  # in log-likelihood, by which one family is plainly better than another
MAX_LOG_PRECISION, MAX_LOG_MEAN = 12.0, 100.0  # either way, in the search for the best fit


class _BestFit(NamedTuple):
    """A family's penalised log-likelihood, its noise's precision, and the sum of its means."""

    logp: float
    precision: float
    total: float


def check_responses(table: Table, name: str, values: np.ndarray, takes_weights: bool) -> None:
    """Refuse a column's values, other than blanks, that the family cannot take."""
    fix = "Correct it, or list it under `missing`."
    if takes_weights:
        table.reject(values < 0, name, "is below zero", fix)
        return
    table.reject((values < 0) | (values > MAX_COUNT), name, "is not a count", fix)
    fix = 'For weights or densities, set family = "tweedie" or "delta_gamma".'
    table.reject(values % 1 > 0, name, "is not a count", fix)


def check_informative(values: np.ndarray, where: str, unit: str, family: str | None) -> None:
    """Refuse a survey from which a family could learn nothing. `unit` names what was surveyed."""
    if len(values) < 2:
        raise InputError(f"{where} has {len(values)} surveyed {unit}s. Give two or more.")
    if not values.any() or (family == "presence" and values.all()):
        value = "above zero" if values.any() else "zero"
        raise InputError(
            f"{where} is {value} in every surveyed {unit}, so only the prior could set the result. "
            "Check it; a blank means not surveyed."
        )
    if family == "delta_gamma" and values.all():
        raise InputError(
            f"{where} is never zero, so there is no presence to model. Add any empty {unit}s that "
            'were left out, or set family = "tweedie".'
        )


def choose_family(counts: np.ndarray, design: np.ndarray, offset: np.ndarray) -> tuple[str, str]:
    """The paper's family if the counts' noise is plainly mild, and otherwise a safer one.

    That is the usual negative binomial if the noise seems mild, or if it fits plainly better than
    NB1. NB1's fitted means add up to the counts, so its total cannot stray far from what was seen;
    but its intervals are too narrow where the noise is in proportion to the mean.

    Parameters
    ----------
    counts, offset
        (point,): the survey's counts, and the offsets of their log means.
    design
        (point, weight): the covariates' bases, the times and any field.

    Returns
    -------
    name : str
        The family.
    note : str
        Why it is not the paper's, or empty if it is.
    """
    basis = linalg.orth(design / np.linalg.norm(design, axis=0).clip(min=1e-300))
    offset = offset + np.log(counts.sum()) - np.logaddexp.reduce(offset)
    quadratic = _best_fit(NegativeBinomial(), counts, basis, offset)
    cause, n_positive = "the counts are clumped", int((counts > 0).sum())
    is_mild = quadratic.precision >= MIN_SIZE and n_positive >= MIN_COUNTS_FOR_SIZE
    if n_positive < MIN_POSITIVE_COUNTS:
        cause = f"only {n_positive} counts are above zero"
    elif is_mild:
        lognormal = _best_fit(PoissonLognormal(), counts, basis, offset)
        if lognormal.total <= MAX_EXCESS * quadratic.total:
            return "poisson_lognormal", ""
    linear = _best_fit(NegativeBinomial1(), counts, basis, offset)
    if is_mild:
        raw = _best_fit(NegativeBinomial(), counts, linalg.orth(np.ones((len(counts), 1))), offset)
        is_mild = raw.precision >= MIN_RAW_SIZE
    name = "negative_binomial_1"
    if is_mild or quadratic.logp > linear.logp + CLEAR_GAIN:
        name = "negative_binomial"
    return name, (
        f'No `family` is named and {cause}, so it is "{name}". Lognormal noise could put most of '
        "the total in a tail that was never seen."
    )


def _best_fit(
    family: Family, counts: np.ndarray, basis: np.ndarray, offset: np.ndarray
) -> _BestFit:
    """Maximise the penalised log-likelihood, on an orthonormal basis."""
    scaled = basis * EFFECT_SD * np.sqrt(len(counts))

    def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
        weights, precision = vector[1:], np.exp(vector[0])
        predictor = (offset + scaled @ weights).clip(-MAX_LOG_MEAN, MAX_LOG_MEAN)
        logp, grad, (grad_precision,) = family.score(
            counts, predictor, {family.parameters[0]: precision}
        )
        grad = np.append(precision * grad_precision, grad @ scaled - weights)
        return weights @ weights / 2 - logp, -grad

    limits = np.append(MAX_LOG_PRECISION, np.full(basis.shape[1], np.inf))
    bounds, start = optimize.Bounds(-limits, limits), np.zeros(len(limits))
    best = optimize.minimize(loss, start, jac=True, bounds=bounds, options={"ftol": 1e-12})
    precision = float(np.exp(best.x[0]))
    means = family.mean(offset + scaled @ best.x[1:], {family.parameters[0]: precision})
    return _BestFit(-best.fun, precision, means.sum())
