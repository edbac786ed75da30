"""The model's log density and its gradient, in coordinates where the posterior is nearly normal.

A year's multinomial is written as Poisson counts whose level has a flat prior on the log scale,
which is the same model. Each count then has a normal approximation, and a year's level and effects
are measured from the mean of that approximation in its standard deviations. So the coordinates are
non-centred where counts are few and centred where they are many.

`logp_and_grad` is the entry point: it calls `log_shares` and `class_terms` for each group, and
`year_logp` for each year. `grad_x` is the derivative of the log density in x. Kernels that Python
calls take plain arrays, since a named tuple is slow to pass in, and name their rows inside.

A change to the model must also be made in graph.py. The tests compare the two densities, and the
gradient with finite differences.
"""

import math
from typing import NamedTuple

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import exp, log

MAX_TERMS = 100_000
MAX_SHAPE = 1e6  # beyond it the series is slow, and no lifespan is so exactly known

# A group's `rates`: the Beta survivorship's two shapes, then the two harvest probabilities.
N_RATES = 4
ALPHA, BETA, JUVENILE, ADULT = range(N_RATES)
# The rows of what `log_survivorship` returns.
VALUE, GRAD_ALPHA, GRAD_BETA = range(3)
# The rows of `life`, which has a column for each year of life: its class, the years lived, those
# as a fraction of the longest life, and the hunts outlived as a juvenile and as an adult.
AGE_CLASS, LIVED, LIFE_FRACTION, JUVENILE_HUNTS, ADULT_HUNTS = range(5)


class ClassTerms(NamedTuple):
    """What a group's parameters imply for every year. Each array is (n_classes,)."""

    share: np.ndarray  # of the stable population
    complement: np.ndarray  # 1 - share
    log_kill: np.ndarray
    kill: np.ndarray  # the share times the kills for each survivor
    sd: np.ndarray  # of the year effects


class ClassGrads(NamedTuple):
    """The gradient in `ClassTerms`, summed over the years. Each array is (n_classes,)."""

    log_kill: np.ndarray
    share: np.ndarray  # with the kill held fixed
    sd: np.ndarray


class YearData(NamedTuple):
    """One year's counts, and a normal approximation to each log mean. Each is (n_classes,)."""

    counts: np.ndarray
    centre: np.ndarray
    precision: np.ndarray  # zero where the count is not known


class YearWork(NamedTuple):
    """What the steps of `year_logp` hand to each other. Each array is (n_classes,)."""

    effect: np.ndarray  # sd * z
    z_sd: np.ndarray  # the approximate sd of z, given the level
    weight: np.ndarray  # the precision with which a count measures the level
    residual: np.ndarray  # the count less its mean
    grad_z: np.ndarray
    logp: np.ndarray


class Level(NamedTuple):
    """A year's log level, and the normal approximation that it is measured from."""

    value: float
    mean: float
    sd: float
    precision: float
    informed: bool  # false for a year with no counts


@kernel
def digamma(x: float) -> float:
    """The derivative of log Gamma(x), for x > 0.

    psi(x) = psi(x + 1) - 1 / x carries x up to 12, where the asymptotic series takes over.
    """
    total = 0.0
    while x < 12:
        total -= 1 / x
        x += 1
    q = 1 / (x * x)
    tail = q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q * (1 / 240 - q / 132))))
    return total + math.log(x) - 0.5 / x - tail


@inlined
def _log_incomplete_beta(x: float, a: float, b: float) -> tuple[float, float, float]:
    """The log of the integral of t^(a-1) (1-t)^(b-1) from 0 to x, and its gradient in a and b.

    integral = x^a (1 - x)^b / a * sum over n of x^n (a + b)_n / (a + 1)_n       (DLMF 8.17.8)

    (y)_n is the rising factorial, whose log has a sum of reciprocals as its derivative. The terms
    fall from the first if x is below (a + 1) / (a + b + 2).
    """
    term = total = 1.0
    grad_upper = grad_lower = upper_reciprocals = lower_reciprocals = 0.0
    for n in range(MAX_TERMS):
        upper, lower = a + b + n, a + 1 + n
        inverse = 1 / (upper * lower)  # one division serves for three
        term *= x * upper * upper * inverse
        upper_reciprocals += lower * inverse
        lower_reciprocals += upper * inverse
        total += term
        grad_upper += term * upper_reciprocals
        grad_lower += term * lower_reciprocals
        if not term > 1e-16 * total:
            break
    log_x, log_complement = math.log(x), math.log1p(-x)
    value = a * log_x + b * log_complement + math.log(total / a)
    grad_a = log_x - 1 / a + (grad_upper - grad_lower) / total
    return value, grad_a, log_complement + grad_upper / total


@kernel
def log_survivorship(x: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """The log probability of outliving natural death (Nadeem, Chen and Zhang, equation 10).

    survivorship(x) = 1 - BetaCDF(x; alpha, beta)

    `x` is (n,): ages as fractions of the longest life. Returns (3, n), with the rows VALUE,
    GRAD_ALPHA and GRAD_BETA.
    """
    result = np.zeros((3, len(x)))
    log_norm = math.lgamma(alpha + beta) - math.lgamma(alpha) - math.lgamma(beta)
    digamma_sum = digamma(alpha + beta)
    norm_grad_alpha, norm_grad_beta = digamma_sum - digamma(alpha), digamma_sum - digamma(beta)
    for i in range(len(x)):
        # Take whichever tail's series converges quickly.
        if x[i] >= (alpha + 1) / (alpha + beta + 2):
            value, grad_beta, grad_alpha = _log_incomplete_beta(1 - x[i], beta, alpha)
            value, chain_factor = value + log_norm, 1.0
        elif x[i] > 0:
            log_tail, grad_alpha, grad_beta = _log_incomplete_beta(x[i], alpha, beta)
            dead, alive = math.exp(log_tail + log_norm), -math.expm1(log_tail + log_norm)
            value = math.log1p(-dead) if dead < 0.5 else math.log(alive)
            chain_factor = -dead / alive
        else:
            continue
        result[VALUE, i] = value
        result[GRAD_ALPHA, i] = chain_factor * (grad_alpha + norm_grad_alpha)
        result[GRAD_BETA, i] = chain_factor * (grad_beta + norm_grad_beta)
    return result


@kernel
def log_shares(rates: np.ndarray, growth: float, life: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log stable age distribution just after the hunt, and its Jacobian in the rates.

    size[i]  = survivorship(life_fraction[i]) / growth^lived[i]
               * (1 - p_juvenile)^juvenile_hunts[i] * (1 - p_adult)^adult_hunts[i]
    share[c] = the sum of size over the years of life in class c, over its sum in all

    At a growth of 1 this is the paper's equation 11. `rates` is (N_RATES,) and `life` is
    (5, n_years_of_life). Returns arrays of (n_classes,) and (N_RATES, n_classes).
    """
    log_size = log_survivorship(life[LIFE_FRACTION], rates[ALPHA], rates[BETA])
    log_juvenile, log_adult = math.log1p(-rates[JUVENILE]), math.log1p(-rates[ADULT])
    log_decline, n_classes = -math.log(growth), int(life[AGE_CLASS, -1]) + 1
    peak = np.full(n_classes, -np.inf)
    for i in range(life.shape[1]):
        c = int(life[AGE_CLASS, i])
        log_spared = life[JUVENILE_HUNTS, i] * log_juvenile + life[ADULT_HUNTS, i] * log_adult
        log_size[VALUE, i] += log_spared + life[LIVED, i] * log_decline
        peak[c] = max(peak[c], log_size[VALUE, i])

    # Each class is summed in units of its largest term, so that a rare one keeps its digits.
    sums = np.zeros((1 + N_RATES, n_classes))
    class_size, jacobian = sums[0], sums[1:]
    for i in range(life.shape[1]):
        c = int(life[AGE_CLASS, i])
        size = exp(log_size[VALUE, i] - peak[c])
        class_size[c] += size
        jacobian[ALPHA, c] += size * log_size[GRAD_ALPHA, i]
        jacobian[BETA, c] += size * log_size[GRAD_BETA, i]
        jacobian[JUVENILE, c] -= size * life[JUVENILE_HUNTS, i] / (1 - rates[JUVENILE])
        jacobian[ADULT, c] -= size * life[ADULT_HUNTS, i] / (1 - rates[ADULT])

    total, grad_total, highest = 0.0, np.zeros(N_RATES), peak.max()
    for c in range(n_classes):
        unit = exp(peak[c] - highest)
        total += class_size[c] * unit
        for k in range(N_RATES):
            grad_total[k] += jacobian[k, c] * unit
    log_share = class_size  # overwritten in place, which spares an allocation
    for c in range(n_classes):
        for k in range(N_RATES):
            jacobian[k, c] = jacobian[k, c] / class_size[c] - grad_total[k] / total
        log_share[c] = peak[c] - highest + math.log(class_size[c] / total)
    return log_share, jacobian


@inlined
def _as_terms(rows: np.ndarray) -> ClassTerms:
    """Name the rows of a (5, n_classes) array."""
    return ClassTerms(rows[0], rows[1], rows[2], rows[3], rows[4])


@inlined
def _as_year(rows: np.ndarray) -> YearData:
    """Name the rows of a (3, n_classes) array."""
    return YearData(rows[0], rows[1], rows[2])


@inlined
def _zero_grads(n_classes: int) -> ClassGrads:
    rows = np.zeros((3, n_classes))
    return ClassGrads(rows[0], rows[1], rows[2])


@inlined
def _empty_work(n_classes: int) -> YearWork:
    rows = np.empty((6, n_classes))
    return YearWork(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5])


@kernel
def class_terms(
    log_share: np.ndarray, rates: np.ndarray, variance: np.ndarray, n_juvenile: int, odds: bool
) -> np.ndarray:
    """The fields of `ClassTerms`, as the rows of a (5, n_classes) array.

    kill[c] = share[c] * p[c] / (1 - p[c]) if `odds`, or else share[c] * p[c] as in the paper

    p is the juveniles' harvest probability in the first `n_juvenile` classes, and then the adults'.
    `log_share` is (n_classes,), `rates` is (N_RATES,), and `variance` is (1,) or (n_classes,).
    """
    rows = np.empty((5, len(log_share)))
    terms = _as_terms(rows)
    for c in range(len(log_share)):
        probability = rates[JUVENILE] if c < n_juvenile else rates[ADULT]
        killed = probability / (1 - probability) if odds else probability
        terms.share[c] = math.exp(log_share[c])
        terms.complement[c] = -math.expm1(log_share[c])
        terms.log_kill[c] = log_share[c] + math.log(killed)
        terms.kill[c] = terms.share[c] * killed
        terms.sd[c] = math.sqrt(variance[c % len(variance)])
    return rows


@inlined
def _year_level(latent: np.ndarray, year: YearData, terms: ClassTerms, work: YearWork) -> Level:
    """The year's level, from the last latent coordinate. Fills `work.z_sd` and `work.weight`.

    To first order in z, and with loading = (1 - share) * sd, the counts say that

        centre[c] ~ Normal(level + log_kill[c] + loading[c] * z[c], variance 1 / precision[c])

    With z integrated out, each measures the level:

        z_sd[c]   = 1 / sqrt(1 + precision[c] * loading[c]^2)
        weight[c] = precision[c] * z_sd[c]^2
        level     = weighted mean of (centre - log_kill) + latent[-1] / sqrt(sum(weight))
    """
    n = len(latent) - 1
    for c in range(n):
        loading = terms.complement[c] * terms.sd[c]
        work.z_sd[c] = z_sd = 1 / math.sqrt(1 + year.precision[c] * loading * loading)
        work.weight[c] = year.precision[c] * z_sd * z_sd
    precision = weighted_sum = 0.0
    for c in range(n):
        precision += work.weight[c]
        weighted_sum += work.weight[c] * (year.centre[c] - terms.log_kill[c])
    informed = precision > 0
    precision = precision if informed else 1.0
    mean, sd = weighted_sum / precision, 1 / math.sqrt(precision)
    return Level(mean + latent[n] * sd, mean, sd, precision, informed)


@inlined
def _class_logps(
    latent: np.ndarray,
    level: float,
    year: YearData,
    terms: ClassTerms,
    grad_terms: ClassGrads,
    work: YearWork,
) -> None:
    """Each class's effect and log density. Fills the rest of `work`.

    z[c]    = loading[c] * weight[c] * (centre[c] - log_kill[c] - level) + z_sd[c] * latent[c]
    mean[c] = exp(level) * kill[c] * exp(effect[c]) / (1 - share[c] + share[c] * exp(effect[c]))
    logp[c] = count[c] * log(mean[c]) - mean[c] - z[c]^2 / 2 + log(z_sd[c])

    `grad_terms` gains the gradient in the share and the sd, with z and the level held fixed.
    """
    scale = exp(level)
    for c in range(len(latent) - 1):
        complement, sd, log_kill = terms.complement[c], terms.sd[c], terms.log_kill[c]
        count, z_sd, weight = year.counts[c], work.z_sd[c], work.weight[c]
        z = complement * sd * weight * (year.centre[c] - log_kill - level) + z_sd * latent[c]
        effect = sd * z
        odds_ratio = exp(effect)
        divisor = complement + terms.share[c] * odds_ratio
        mean = scale * terms.kill[c] * odds_ratio / divisor * (weight > 0)
        poisson_logp = count * (level + log_kill + effect - log(divisor)) - mean
        residual = count - mean
        grad_effect = residual * complement / divisor

        work.effect[c] = effect
        work.residual[c] = residual
        work.grad_z[c] = grad_effect * sd - z
        work.logp[c] = poisson_logp + (log(z_sd) - z * z / 2)
        grad_terms.share[c] -= residual * (odds_ratio - 1) / divisor
        grad_terms.sd[c] += grad_effect * z


@inlined
def _backpropagate(
    latent: np.ndarray,
    level: Level,
    year: YearData,
    terms: ClassTerms,
    grad: np.ndarray,
    grad_terms: ClassGrads,
    work: YearWork,
) -> None:
    """Carry the gradient in z and the level back through their formulas, by the chain rule.

    It fills `grad`. The approximation moves with the `terms`, so `grad_terms` gains that part too,
    with that of the Jacobian.
    """
    n = len(latent) - 1
    grad_level = 0.0
    for c in range(n):
        through_z = work.grad_z[c] * terms.complement[c] * terms.sd[c] * work.weight[c]
        grad_level += work.residual[c] - through_z
    grad_precision = -(1 + grad_level * latent[n] * level.sd) / (2 * level.precision)
    for c in range(n):
        complement, sd = terms.complement[c], terms.sd[c]
        z_sd, weight, grad_z = work.z_sd[c], work.weight[c], work.grad_z[c]
        gap, loading = year.centre[c] - terms.log_kill[c], complement * sd
        grad_weight = grad_z * loading * (gap - level.value) + grad_precision
        grad_weight += grad_level * (gap - level.mean) / level.precision
        grad_loading = grad_z * weight * (gap - level.value)
        grad_loading -= (
            loading * weight * (2 * weight * grad_weight + 1 + grad_z * latent[c] * z_sd)
        )
        grad_gap = weight * (grad_z * loading + grad_level / level.precision)

        grad[c] = grad_z * z_sd
        grad_terms.log_kill[c] += work.residual[c] - grad_gap
        grad_terms.share[c] -= grad_loading * sd
        grad_terms.sd[c] += grad_loading * complement
    grad[n] = grad_level * level.sd if level.informed else -latent[n]


@inlined
def year_logp(
    latent: np.ndarray,
    year: YearData,
    terms: ClassTerms,
    grad: np.ndarray,
    grad_terms: ClassGrads,
    work: YearWork,
) -> float:
    """Log density of one year's counts and whitened effects, with its Jacobian, less a constant.

    z[c]     ~ Normal(0, 1)
    count[c] ~ Poisson(exp(level) * kill[c] / share[c] * expit(logit(share[c]) + sd[c] * z[c]))

    Given their total, the counts have the multinomial of the paper's equations 13 to 16.

    `latent` is (n_classes + 1,): the whitened z, then the whitened level. Its gradient is written
    to `grad`, that in `terms` is added to `grad_terms`, and the effects are left in `work.effect`.
    """
    n = len(latent) - 1
    level = _year_level(latent, year, terms, work)
    _class_logps(latent, level.value, year, terms, grad_terms, work)
    _backpropagate(latent, level, year, terms, grad, grad_terms, work)
    logp = math.log(level.sd)
    for c in range(n):
        logp += work.logp[c]
    # A year with no counts has no level, so that coordinate is a standard normal.
    return logp if level.informed else logp - latent[n] ** 2 / 2


@kernel
def logp_and_grad(
    latent: np.ndarray,
    params: np.ndarray,
    data: np.ndarray,
    growth: np.ndarray,
    life: np.ndarray,
    n_juvenile: int,
    odds: bool,
    effects: np.ndarray,
    shares: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The sum of `year_logp` over groups and years, and its gradients.

    Parameters
    ----------
    latent
        (n_groups, n_years, n_classes + 1), flattened.
    params
        The rates as (N_RATES, n_groups), then the effects' variances as (n_groups, 1) or
        (n_groups, n_classes), flattened and on their natural scale.
    data
        (n_groups, n_years, 3, n_classes): the fields of `YearData`.
    growth
        (n_groups,): each population's growth rate.
    life
        (5, n_years_of_life), with the rows from AGE_CLASS to ADULT_HUNTS.
    n_juvenile, odds
        As in `class_terms`.
    effects
        (n_groups, n_years, n_classes). Filled with the year effects.
    shares
        (n_groups, n_classes). Filled with the stable age distributions.

    Returns
    -------
    logp : float
        Minus infinity where the parameters are out of range.
    grad_latent, grad_params : numpy.ndarray
        Shaped as `latent` and `params`.
    """
    n_groups, n_years, _, n = data.shape
    logp, grad_latent, grad_params = 0.0, np.zeros(len(latent)), np.zeros(len(params))
    largest_shape = params[: (BETA + 1) * n_groups].max()
    if not (params.min() > 0 and largest_shape < MAX_SHAPE and params.max() < np.inf):
        return -np.inf, grad_latent, grad_params
    n_variances, work = len(params) // n_groups - N_RATES, _empty_work(n)
    for g in range(n_groups):
        rates = params[g : N_RATES * n_groups : n_groups].copy()
        first_variance = N_RATES * n_groups + g * n_variances
        variance = params[first_variance : first_variance + n_variances]
        log_share, share_jacobian = log_shares(rates, growth[g], life)
        terms = _as_terms(class_terms(log_share, rates, variance, n_juvenile, odds))
        grad_terms = _zero_grads(n)
        for y in range(n_years):
            at = slice((g * n_years + y) * (n + 1), (g * n_years + y + 1) * (n + 1))
            year = _as_year(data[g, y])
            logp += year_logp(latent[at], year, terms, grad_latent[at], grad_terms, work)
            for c in range(n):
                effects[g, y, c] = work.effect[c]

        # The chain rule, back through `class_terms` and `log_shares`.
        for c in range(n):
            shares[g, c] = terms.share[c]
            grad_log_share = grad_terms.log_kill[c] + grad_terms.share[c] * terms.share[c]
            for k in range(N_RATES):
                grad_params[k * n_groups + g] += grad_log_share * share_jacobian[k, c]
            k = JUVENILE if c < n_juvenile else ADULT
            divisor = rates[k] * (1 - rates[k]) if odds else rates[k]
            grad_params[k * n_groups + g] += grad_terms.log_kill[c] / divisor
            grad_params[first_variance + c % n_variances] += grad_terms.sd[c] / (2 * terms.sd[c])
    return logp, grad_latent, grad_params


@kernel
def stable_shares(rates: np.ndarray, growth: float, life: np.ndarray) -> np.ndarray:
    """The stable age distribution, exp(`log_shares`), for many sets of rates.

    `rates` is (n_sets, N_RATES). Returns (n_sets, n_classes).
    """
    shares = np.empty((len(rates), int(life[AGE_CLASS, -1]) + 1))
    for i in range(len(rates)):
        log_share, _ = log_shares(rates[i], growth, life)
        shares[i] = np.exp(log_share)
    return shares


@kernel
def year_logps(terms: np.ndarray, data: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`year_logp` of each year at each of some latent points, for one draw of one group.

    `terms` is (5, n_classes) from `class_terms`, `data` is (n_years, 3, n_classes), and `points`
    is (n_points, n_classes + 1). Returns (n_years, n_points).
    """
    n, named_terms = data.shape[-1], _as_terms(terms)
    grad, grad_terms, work = np.empty(n + 1), _zero_grads(n), _empty_work(n)
    logp = np.empty((len(data), len(points)))
    for y in range(len(data)):
        year = _as_year(data[y])
        for k in range(len(points)):
            logp[y, k] = year_logp(points[k], year, named_terms, grad, grad_terms, work)
    return logp
