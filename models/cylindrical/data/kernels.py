"""The cylindrical density and its M steps, compiled.

    p(x, y) = 2 pi * g(2 pi * (F(x) - sign * H(y)); strength) * f(x) * h(y)

The direction x has density f and distribution function F, and the speed y has h and H. g is the
wrapped Cauchy density at zero, which binds the two, and the dependence is sign * strength.

In every kernel, `data` is (N_ROWS, n_sites), `classes` is (5, n_classes), `params` is one column of
that, and `weights` is (n_classes, n_sites). Their rows are named below. Both distribution functions
are held as points on the unit circle, which spares an arctangent and lets the default families'
loops vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import dot, exp, log

# The rows of `data`. The last three are 0 or 1.
N_ROWS = 7
COS, SIN, SPEED, LOG_SPEED, HAS_DIRECTION, HAS_SPEED, CALM = range(N_ROWS)
# The rows of `classes`.
LOCATION, CONCENTRATION, SHAPE, SCALE, DEPENDENCE = range(5)
LOG_TURN = math.log(2 * math.pi)
TIGHTEST = 0.9995  # a mean resultant length; tied directions would take it to 1
MAX_SHAPE = 1e4


class DirectionMargin(NamedTuple):
    """The directions under one class. F starts at its location. Each array is (n_sites,)."""

    logp: np.ndarray
    real: np.ndarray  # cos(2 pi F)
    imaginary: np.ndarray  # sin(2 pi F)


class SpeedMargin(NamedTuple):
    """The speeds under one class. Each array is (n_sites,)."""

    logp: np.ndarray
    cdf: np.ndarray


@inlined
def _turn(share: float) -> tuple[float, float]:
    """The cosine and sine of 2 pi * share, for a share in [0, 1], by series in half the angle."""
    t = math.pi * (share - 0.5)
    q, sin, cos = t * t, 1.0, 1.0
    for n in range(20, 0, -2):
        sin = 1 - sin * q * (1 / (n * (n + 1)))
        cos = 1 - cos * q * (1 / (n * (n - 1)))
    return 2 * (t * sin) ** 2 - 1, -2 * t * sin * cos


@kernel
def _wrapped_cauchy(
    cos: np.ndarray, sin: np.ndarray, location: float, rho: float
) -> DirectionMargin:
    """The wrapped Cauchy margin, from the directions' cosines and sines, each (n_sites,).

    With z = exp(i * (x - location)),

        f(x)             = (1 - rho^2) / (2 pi * |z - rho|^2)
        exp(2 pi i F(x)) = (z - rho) / (1 - rho * z)
    """
    logp, real, imaginary = np.empty(len(cos)), np.empty(len(cos)), np.empty(len(cos))
    c, s = math.cos(location), math.sin(location)
    for i in range(len(cos)):
        along, across = cos[i] * c + sin[i] * s, sin[i] * c - cos[i] * s
        inverse = 1 / ((along - rho) ** 2 + across**2)
        logp[i] = log((1 - rho * rho) * inverse) - LOG_TURN
        real[i] = ((1 + rho * rho) * along - 2 * rho) * inverse
        imaginary[i] = (1 - rho * rho) * across * inverse
    return DirectionMargin(logp, real, imaginary)


@kernel
def _von_mises(cos: np.ndarray, sin: np.ndarray, location: float, kappa: float) -> DirectionMargin:
    """The von Mises margin, from the directions' cosines and sines, each (n_sites,).

    With t = x - location,

        f(x)      = exp(kappa * cos(t)) / (2 pi * I_0(kappa))
        2 pi F(x) = t + 2 * sum over j of I_j(kappa) / I_0(kappa) * sin(j * t) / j

    The ratios of Bessel functions come from a backward recurrence.
    """
    n_terms = int(14 + 8.5 * math.sqrt(kappa))
    ratios = np.zeros(n_terms + 1)
    for j in range(n_terms, 0, -1):
        ratios[j - 1] = kappa / (2 * j + kappa * ratios[j])
    ratios = np.cumprod(ratios[:-1])
    along = cos * math.cos(location) + sin * math.sin(location)
    across = sin * math.cos(location) - cos * math.sin(location)
    last, before = np.zeros(len(cos)), np.zeros(len(cos))
    for j in range(n_terms, 0, -1):  # Clenshaw's sum
        for i in range(len(cos)):
            before[i] = 2 * ratios[j - 1] / j + 2 * along[i] * last[i] - before[i]
        last, before = before, last
    c, s = np.cos(last * across), np.sin(last * across)
    logp = kappa * (along - 1) + math.log1p(2 * ratios.sum()) - LOG_TURN
    return DirectionMargin(logp, along * c - across * s, across * c + along * s)


@kernel
def _weibull(log_speed: np.ndarray, shape: float, scale: float) -> SpeedMargin:
    """The margin with H(y) = 1 - exp(-(y / scale)^shape), from (n_sites,) log speeds."""
    logp, cdf = np.empty(len(log_speed)), np.empty(len(log_speed))
    log_scale, log_shape = math.log(scale), math.log(shape)
    for i in range(len(logp)):
        power = shape * (log_speed[i] - log_scale)
        hazard = exp(min(power, 600.0))
        logp[i], cdf[i] = log_shape + power - log_speed[i] - hazard, 1 - exp(-hazard)
    return SpeedMargin(logp, cdf)


@kernel
def _log_gamma_cdf(shape: float, x: float, log_front: float) -> float:
    """The log of the regularised lower incomplete gamma function, by its series.

    P(shape, x) = front * sum over n of x^n / (shape * (shape + 1) * ... * (shape + n))

    `log_front` is the log of x^shape exp(-x) / Gamma(shape).
    """
    if x > shape and log_front < -36:
        return 0.0
    term = total = 1 / shape
    while term > 1e-16 * total:
        shape += 1
        term *= x / shape
        total += term
    return min(log_front + math.log(total), 0.0)


@kernel
def _gamma(speed: np.ndarray, log_speed: np.ndarray, shape: float, scale: float) -> SpeedMargin:
    """The gamma margin, H(y) = P(shape, y / scale), from (n_sites,) speeds and their logs."""
    log_front = shape * (log_speed - math.log(scale)) - speed / scale - math.lgamma(shape)
    cdf = np.empty(len(speed))
    for i in range(len(speed)):
        cdf[i] = math.exp(_log_gamma_cdf(shape, speed[i] / scale, log_front[i]))
    return SpeedMargin(log_front - log_speed, cdf)


@kernel
def _log_calm(calm: float, shape: float, scale: float, gamma: bool) -> float:
    """log H(calm): the log probability of a speed below `calm`, in either family."""
    x = calm / scale
    if gamma:
        return _log_gamma_cdf(shape, x, shape * math.log(x) - x - math.lgamma(shape))
    power = shape * math.log(x)
    return power if power < -40 else math.log(-math.expm1(-math.exp(power)))


@kernel
def _margins(
    data: np.ndarray, params: np.ndarray, von_mises: bool, gamma: bool
) -> tuple[DirectionMargin, SpeedMargin]:
    """Both margins of one class. They are wrapped Cauchy and Weibull unless the flags are set."""
    if von_mises:
        direction = _von_mises(data[COS], data[SIN], params[LOCATION], params[CONCENTRATION])
    else:
        direction = _wrapped_cauchy(data[COS], data[SIN], params[LOCATION], params[CONCENTRATION])
    if gamma:
        return direction, _gamma(data[SPEED], data[LOG_SPEED], params[SHAPE], params[SCALE])
    return direction, _weibull(data[LOG_SPEED], params[SHAPE], params[SCALE])


@kernel
def class_densities(
    data: np.ndarray, params: np.ndarray, calm: float, von_mises: bool, gamma: bool
) -> np.ndarray:
    """(n_sites,): each site's log p(x, y) in one class, or minus infinity if that is invalid.

    A site with only one of the two values has that margin, and a calm one has log H(calm).
    """
    max_concentration = 1e8 if von_mises else 1
    if not (
        0 <= params[CONCENTRATION] < max_concentration
        and 0 < params[SHAPE] < 1e8
        and 0 < params[SCALE] < np.inf
        and abs(params[DEPENDENCE]) < 1
    ):
        return np.full(data.shape[1], -np.inf)
    (direction, real, imaginary), (speed, cdf) = _margins(data, params, von_mises, gamma)
    strength, sign = abs(params[DEPENDENCE]), math.copysign(1.0, params[DEPENDENCE])
    log_calm, logp = _log_calm(calm, params[SHAPE], params[SCALE], gamma), np.empty(len(speed))
    has_direction, has_speed, is_calm = data[HAS_DIRECTION], data[HAS_SPEED], data[CALM]
    for i in range(len(logp)):
        cos, sin = _turn(cdf[i])
        closeness = min(real[i] * cos + sign * imaginary[i] * sin, 1.0)
        binding = log((1 - strength**2) / ((1 - strength) ** 2 + 2 * strength * (1 - closeness)))
        logp[i] = has_direction[i] * (direction[i] + has_speed[i] * binding)
        logp[i] += has_speed[i] * speed[i] + is_calm[i] * log_calm
    return logp


@kernel
def log_densities(
    data: np.ndarray, classes: np.ndarray, calm: float, von_mises: bool, gamma: bool
) -> np.ndarray:
    """(n_classes, n_sites): `class_densities` for each class."""
    logp = np.empty((classes.shape[1], data.shape[1]))
    for k in range(len(logp)):
        row, class_logp = (
            logp[k],
            class_densities(data, classes[:, k].copy(), calm, von_mises, gamma),
        )
        for i in range(len(row)):
            row[i] = class_logp[i]
    return logp


@kernel
def by_class(data: np.ndarray, labels: np.ndarray, n_classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Group the sites by their (n_sites,) labels.

    Returns a flat array in which each class's columns of `data` are one (N_ROWS, size) block, and
    (n_classes + 1,): where each block starts, and the last ends.
    """
    sizes, places = np.zeros(n_classes, np.int64), np.empty(len(labels), np.int64)
    for i, k in enumerate(labels):
        places[i] = sizes[k]
        sizes[k] += 1
    starts, blocks = np.append(0, sizes.cumsum() * len(data)), np.empty(data.size)
    for i, k in enumerate(labels):
        for row in range(len(data)):
            blocks[starts[k] + row * sizes[k] + places[i]] = data[row, i]
    return blocks, starts


@kernel
def class_likelihoods(
    blocks: np.ndarray,
    starts: np.ndarray,
    classes: np.ndarray,
    calm: float,
    von_mises: bool,
    gamma: bool,
) -> np.ndarray:
    """(n_classes,): the sum of `class_densities` over each class's block from `by_class`."""
    totals = np.empty(classes.shape[1])
    for k in range(len(totals)):
        block = blocks[starts[k] : starts[k + 1]]
        data = block.reshape(N_ROWS, len(block) // N_ROWS)
        totals[k] = class_densities(data, classes[:, k].copy(), calm, von_mises, gamma).sum()
    return totals


@kernel
def _circle_moments(
    cos: np.ndarray, sin: np.ndarray, weight: np.ndarray, centre: complex
) -> tuple[complex, complex]:
    """The sums of weight * w and weight * w^2, once the unit disc is centred on `centre`.

    w = (z - centre) / (1 - conj(centre) * z), where z = cos + i * sin

    Each array is (n_sites,).
    """
    real, imaginary = np.empty(len(cos)), np.empty(len(cos))
    squared, crossed = np.empty(len(cos)), np.empty(len(cos))
    for i in range(len(cos)):
        gap = complex(cos[i], sin[i]) - centre
        moved = gap * gap * complex(cos[i], -sin[i]) * (1 / (gap.real**2 + gap.imag**2))
        real[i], imaginary[i] = moved.real, moved.imag
        squared[i], crossed[i] = 2 * moved.real**2 - 1, 2 * moved.real * moved.imag
    first = complex(dot(weight, real), dot(weight, imaginary))
    return first, complex(dot(weight, squared), dot(weight, crossed))


@kernel
def fit_wrapped_cauchy(data: np.ndarray, weights: np.ndarray, classes: np.ndarray) -> None:
    """The M step for each class's LOCATION and CONCENTRATION, in place.

    At the maximum, the points exp(2 pi i F(x)) have a weighted mean of zero. Newton's method solves
    that on the unit disc, for centre = concentration * exp(i * location).
    """
    for k in range(len(weights)):
        weight = weights[k] * data[HAS_DIRECTION]
        total = weight.sum() + 1e-300
        centre = classes[CONCENTRATION, k] * complex(
            math.cos(classes[LOCATION, k]), math.sin(classes[LOCATION, k])
        )
        for _ in range(100):
            first, second = _circle_moments(data[COS], data[SIN], weight, centre)
            first, second = first / total, second / total
            step = (first + second * first.conjugate()) / max(1 - abs(second) ** 2, 1e-12)
            step = step if abs(step) < 0.3 else 0.9 * first
            centre = (centre + step) / (1 + centre.conjugate() * step)
            if abs(step) < 1e-5 or abs(centre) > TIGHTEST:
                break
        classes[LOCATION, k] = math.atan2(centre.imag, centre.real)
        classes[CONCENTRATION, k] = min(abs(centre), TIGHTEST)


@kernel
def fit_weibull(log_speed: np.ndarray, weights: np.ndarray, classes: np.ndarray) -> None:
    """The M step for each class's SHAPE and SCALE, in place.

    1 / shape   = mean(y^shape * log(y)) / mean(y^shape) - mean(log(y))
    scale^shape = mean(y^shape)

    The means are weighted, and Newton's method solves the first line. `log_speed` is (n,) and
    `weights` is (n_classes, n).
    """
    powers = np.empty(len(log_speed))
    for k in range(len(weights)):
        weight, shape = weights[k], classes[SHAPE, k]
        total, zeroth, mean, step = weight.sum(), 0.0, 0.0, 0.0
        if total < 1e-9:
            continue
        middle = dot(weight, log_speed) / total
        gaps = log_speed - middle
        for _ in range(100):
            for i in range(len(gaps)):
                powers[i] = weight[i] * exp(min(shape * gaps[i], 600.0))
            zeroth = first = second = 0.0
            for i in range(len(gaps)):
                zeroth += powers[i]
                first += powers[i] * gaps[i]
                second += powers[i] * gaps[i] ** 2
            mean = first / zeroth
            step = (1 / shape - mean) / (second / zeroth - mean**2 + 1 / shape**2)
            step = min(max(step, -shape / 2), shape)
            shape += step
            if abs(step) < 1e-5 * shape or shape > MAX_SHAPE:
                break
        classes[SHAPE, k] = shape
        classes[SCALE, k] = math.exp(middle + (math.log(zeroth / total) + step * mean) / shape)


@kernel
def fit_binding(
    data: np.ndarray, weights: np.ndarray, classes: np.ndarray, von_mises: bool, gamma: bool
) -> None:
    """The M step for each class's DEPENDENCE given its margins, in place.

    It maximises the weighted sum of log g(2 pi * (F(x) - sign * H(y)); strength) under each sign,
    and keeps the better.
    """
    n = data.shape[1]
    both, even, odd = data[HAS_DIRECTION] * data[HAS_SPEED], np.empty(n), np.empty(n)
    for k in range(len(weights)):
        (_, real, imaginary), (_, cdf) = _margins(data, classes[:, k].copy(), von_mises, gamma)
        for i in range(n):
            cos, sin = _turn(cdf[i])
            even[i], odd[i] = real[i] * cos, imaginary[i] * sin
        weight = weights[k] * both
        positive, positive_gain = _fit_strength(
            even + odd, weight, max(classes[DEPENDENCE, k], 0.0)
        )
        negative, negative_gain = _fit_strength(
            even - odd, weight, max(-classes[DEPENDENCE, k], 0.0)
        )
        classes[DEPENDENCE, k] = positive if positive_gain >= negative_gain else -negative


@kernel
def _fit_strength(cos: np.ndarray, weight: np.ndarray, strength: float) -> tuple[float, float]:
    """The concentration of a wrapped Cauchy at zero, and its gain over the uniform.

    gain = sum(weight * log((1 - strength^2) / (1 + strength^2 - 2 * strength * cos)))

    Newton's method maximises it, starting from `strength`. Both arrays are (n_sites,).
    """
    total, moved = weight.sum(), np.empty(len(cos))
    if not dot(weight, cos) > 0:
        return 0.0, 0.0
    for _ in range(100):
        wide, first, second = 1 + strength**2, 0.0, 0.0
        for i in range(len(cos)):
            moved[i] = (wide * cos[i] - 2 * strength) / (wide - 2 * strength * cos[i])
        for i in range(len(cos)):
            first += weight[i] * moved[i]
            second += weight[i] * moved[i] ** 2
        step = first / max(2 * (total - second), 1e-300)
        step = step if abs(step) < 0.3 else 0.9 * first / total
        strength = min(max((strength + step) / (1 + strength * step), 0.0), TIGHTEST)
        if abs(step) < 1e-5 or strength == TIGHTEST:
            break
    for i in range(len(cos)):
        moved[i] = weight[i] * log((1 - strength**2) / (1 + strength**2 - 2 * strength * cos[i]))
    return strength, moved.sum()
