"""The model's log density and its gradient, in coordinates where the posterior is nearly normal.

A year's multinomial is written as Poisson counts whose level has a flat prior on the log scale,
which is the same model. Each count then has a normal approximation of its own, and a year's level
and effects are measured from the mean of that approximation in its standard deviations. So the
coordinates are non-centred where counts are few and centred where they are many.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import exp, log

MAX_TERMS = 100_000


@kernel
def digamma(x: float) -> float:
    total = 0.0
    while x < 12:
        total -= 1 / x
        x += 1
    q = 1 / (x * x)
    tail = q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q * (1 / 240 - q / 132))))
    return total + math.log(x) - 0.5 / x - tail


@inlined
def _lower_tail(x: float, a: float, b: float) -> tuple[float, float, float]:
    """log of the integral of t^(a-1) (1-t)^(b-1) from 0 to x, and its slopes in a and b.

    It is a hypergeometric series (DLMF 8.17.8), whose terms fall from the first if x is below
    (a + 1) / (a + b + 2). Each term's slopes are sums of reciprocals.
    """
    term = total = 1.0
    by_top = by_bottom = top = bottom = 0.0
    for n in range(MAX_TERMS):
        upper, lower = a + b + n, a + 1 + n
        both = 1 / (upper * lower)
        term *= x * upper * upper * both
        top += lower * both
        bottom += upper * both
        total += term
        by_top += term * top
        by_bottom += term * bottom
        if not term > 1e-16 * total:
            break
    near, far = math.log(x), math.log1p(-x)
    value = a * near + b * far + math.log(total / a)
    return value, near - 1 / a + (by_top - by_bottom) / total, far + by_top / total


@kernel
def log_survivorship(x: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """(3, x): the log of one less the Beta distribution function, and its slope in each shape."""
    found = np.zeros((3, len(x)))
    scale = math.lgamma(alpha + beta) - math.lgamma(alpha) - math.lgamma(beta)
    both = digamma(alpha + beta)
    scale_alpha, scale_beta = both - digamma(alpha), both - digamma(beta)
    for i in range(len(x)):
        if x[i] >= (alpha + 1) / (alpha + beta + 2):
            value, by_beta, by_alpha = _lower_tail(1 - x[i], beta, alpha)
            value, weight = value + scale, 1.0
        elif x[i] > 0:
            dead, by_alpha, by_beta = _lower_tail(x[i], alpha, beta)
            dead, alive = math.exp(dead + scale), -math.expm1(dead + scale)
            value, weight = math.log1p(-dead) if dead < 0.5 else math.log(alive), -dead / alive
        else:
            continue
        found[0, i] = value
        found[1, i] = weight * (by_alpha + scale_alpha)
        found[2, i] = weight * (by_beta + scale_beta)
    return found


@kernel
def log_shares(rates: np.ndarray, growth: float, life: np.ndarray) -> np.ndarray:
    """(5, class): the log stable age distribution, and its slopes in the four `rates`.

    The rows of `life` are, for each year of life: its class, the years lived, those as a share of
    the longest life, and the hunts outlived as a juvenile and as an adult.
    """
    sizes = log_survivorship(life[2], rates[0], rates[1])
    juvenile, adult, shrink = math.log1p(-rates[2]), math.log1p(-rates[3]), -math.log(growth)
    n_classes = int(life[0, -1]) + 1
    found, peak = np.zeros((5, n_classes)), np.full(n_classes, -np.inf)
    for i in range(life.shape[1]):
        sizes[0, i] += life[3, i] * juvenile + life[4, i] * adult + life[1, i] * shrink
        peak[int(life[0, i])] = max(peak[int(life[0, i])], sizes[0, i])
    for i in range(life.shape[1]):
        c = int(life[0, i])
        size = exp(sizes[0, i] - peak[c])
        found[0, c] += size
        found[1, c] += size * sizes[1, i]
        found[2, c] += size * sizes[2, i]
        found[3, c] -= size * life[3, i] / (1 - rates[2])
        found[4, c] -= size * life[4, i] / (1 - rates[3])
    whole, top = np.zeros(5), peak.max()
    for c in range(n_classes):
        for k in range(5):
            whole[k] += found[k, c] * exp(peak[c] - top)
    for c in range(n_classes):
        for k in range(1, 5):
            found[k, c] = found[k, c] / found[0, c] - whole[k] / whole[0]
        found[0, c] = peak[c] - top + math.log(found[0, c] / whole[0])
    return found


@kernel
def class_terms(
    log_share: np.ndarray, rates: np.ndarray, variance: np.ndarray, n_juvenile: int, odds: bool
) -> np.ndarray:
    """(5, class): its share, the rest, its log expected kill, that kill, and its effects' sd."""
    terms = np.empty((5, len(log_share)))
    for c in range(len(log_share)):
        chance = rates[2] if c < n_juvenile else rates[3]
        killed = chance / (1 - chance) if odds else chance
        terms[0, c] = math.exp(log_share[c])
        terms[1, c] = -math.expm1(log_share[c])
        terms[2, c] = log_share[c] + math.log(killed)
        terms[3, c] = terms[0, c] * killed
        terms[4, c] = math.sqrt(variance[c % len(variance)])
    return terms


@kernel
def year_density(
    own: np.ndarray,
    data: np.ndarray,
    terms: np.ndarray,
    gradient: np.ndarray,
    slopes: np.ndarray,
    work: np.ndarray,
) -> float:
    """One year's log density, with its Jacobian. `own` ends with the year's level.

    `data` holds each class's count, and the centre and weight of its approximation; the weight is
    zero where the count is not known. `slopes` gains the slopes in the log expected kill, in the
    share at a given kill, and in the sd. The year's effects are left in `work[0]`.
    """
    n = len(own) - 1
    total = mean = 0.0
    for c in range(n):
        reach = terms[1, c] * terms[4, c]
        work[1, c] = root = 1 / math.sqrt(1 + data[2, c] * reach * reach)
        work[2, c] = data[2, c] * root * root
    for c in range(n):
        total += work[2, c]
        mean += work[2, c] * (data[1, c] - terms[2, c])
    informed = total > 0
    total = total if informed else 1.0
    mean, spread = mean / total, 1 / math.sqrt(total)
    level = mean + own[n] * spread
    scale = exp(level)
    for c in range(n):
        rest, sd, root, weight = terms[1, c], terms[4, c], work[1, c], work[2, c]
        white = rest * sd * weight * (data[1, c] - terms[2, c] - level) + root * own[c]
        work[0, c] = effect = sd * white
        lift = exp(effect)
        divisor = rest + terms[0, c] * lift
        expected = scale * terms[3, c] * lift / divisor * (weight > 0)
        work[3, c] = surplus = data[0, c] - expected
        work[4, c] = surplus * rest / divisor * sd - white
        work[5, c] = data[0, c] * (level + terms[2, c] + effect - log(divisor)) - expected
        work[5, c] += log(root) - white * white / 2
        slopes[1, c] -= surplus * (lift - 1) / divisor
        slopes[2, c] += surplus * rest / divisor * white
    logp, by_level = math.log(spread), 0.0
    for c in range(n):
        logp += work[5, c]
        by_level += work[3, c] - work[4, c] * terms[1, c] * terms[4, c] * work[2, c]
    by_total = -(1 + by_level * own[n] * spread) / (2 * total)
    for c in range(n):
        rest, sd, root, weight = terms[1, c], terms[4, c], work[1, c], work[2, c]
        gap, by_white, reach = data[1, c] - terms[2, c], work[4, c], rest * sd
        by_weight = by_white * reach * (gap - level) + by_total + by_level * (gap - mean) / total
        by_reach = by_white * weight * (gap - level)
        by_reach -= reach * weight * (2 * weight * by_weight + 1 + by_white * own[c] * root)
        gradient[c] = by_white * root
        slopes[0, c] += work[3, c] - weight * (by_white * reach + by_level / total)
        slopes[1, c] -= by_reach * sd
        slopes[2, c] += by_reach * rest
    # A year with no counts has no level, so that coordinate is a standard normal.
    gradient[n] = by_level * spread if informed else -own[n]
    return logp if informed else logp - own[n] ** 2 / 2


@kernel
def density(
    own: np.ndarray,
    given: np.ndarray,
    data: np.ndarray,
    growth: np.ndarray,
    life: np.ndarray,
    n_juvenile: int,
    odds: bool,
    effects: np.ndarray,
    shares: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log density and its gradients. It also fills `effects` and `shares`.

    `data` is (group, year, 3, class). `given` is each rate for every group, then their variances.
    """
    n_groups, n_years, _, n = data.shape
    logp, gradient, by_given = 0.0, np.zeros(len(own)), np.zeros(len(given))
    # Beyond these shapes the series is slow, and no lifespan is so exactly known.
    if not (given.min() > 0 and given[: 2 * n_groups].max() < 1e6 and given.max() < np.inf):
        return -np.inf, gradient, by_given
    width, work = len(given) // n_groups - 4, np.empty((6, n))
    for g in range(n_groups):
        rates, first = given[g : 4 * n_groups : n_groups].copy(), 4 * n_groups + g * width
        stable = log_shares(rates, growth[g], life)
        terms = class_terms(stable[0], rates, given[first : first + width], n_juvenile, odds)
        shares[g], slopes = terms[0], np.zeros((3, n))
        for y in range(n_years):
            at = slice((g * n_years + y) * (n + 1), (g * n_years + y + 1) * (n + 1))
            logp += year_density(own[at], data[g, y], terms, gradient[at], slopes, work)
            for c in range(n):
                effects[g, y, c] = work[0, c]
        for c in range(n):
            for k in range(4):
                by_share = slopes[0, c] + slopes[1, c] * terms[0, c]
                by_given[k * n_groups + g] += by_share * stable[k + 1, c]
            k = 2 if c < n_juvenile else 3
            by_given[k * n_groups + g] += slopes[0, c] / (rates[k] * (1 - odds * rates[k]))
            by_given[first + c % width] += slopes[2, c] / (2 * terms[4, c])
    return logp, gradient, by_given


@kernel
def stable_shares(rates: np.ndarray, growth: float, life: np.ndarray) -> np.ndarray:
    """The age distribution for each row of `rates`."""
    shares = np.empty((len(rates), int(life[0, -1]) + 1))
    for i in range(len(rates)):
        shares[i] = np.exp(log_shares(rates[i], growth, life)[0])
    return shares


@kernel
def year_evidence(terms: np.ndarray, data: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(year, point): the log density of each year at each of some points, for one draw."""
    n = data.shape[-1]
    gradient, slopes, work = np.empty(n + 1), np.zeros((3, n)), np.empty((6, n))
    found = np.empty((len(data), len(points)))
    for y in range(len(data)):
        for k in range(len(points)):
            found[y, k] = year_density(points[k], data[y], terms, gradient, slopes, work)
    return found
