"""The cylindrical density and its M steps, compiled.

`data` has a column for each site, and the rows below. A class is a column of `classes`: location,
concentration, shape, scale and dependence. Both distribution functions are held as points on the
unit circle, which spares an arctangent and lets the usual families' loops work on several sites at
once.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import dot, exp, log

COS, SIN, SPEED, LOG_SPEED, HAS_DIRECTION, HAS_SPEED, CALM = range(7)
LOG_TURN = math.log(2 * math.pi)
TIGHTEST = 0.9995  # a mean resultant length; tied directions would take it to 1
MAX_SHAPE = 1e4


@inlined
def _turn(share: float) -> tuple[float, float]:
    """The cosine and sine of a share of a turn, in [0, 1], from the series of half the angle."""
    t = math.pi * (share - 0.5)
    q, sin, cos = t * t, 1.0, 1.0
    for n in range(20, 0, -2):
        sin = 1 - sin * q * (1 / (n * (n + 1)))
        cos = 1 - cos * q * (1 / (n * (n - 1)))
    return 2 * (t * sin) ** 2 - 1, -2 * t * sin * cos


@kernel
def _wrapped_cauchy(cos: np.ndarray, sin: np.ndarray, location: float, rho: float) -> tuple:
    """Log densities, and the cosine and sine of 2 pi F, with F starting at the location."""
    logs, real, imaginary = np.empty(len(cos)), np.empty(len(cos)), np.empty(len(cos))
    c, s = math.cos(location), math.sin(location)
    for i in range(len(cos)):
        along, across = cos[i] * c + sin[i] * s, sin[i] * c - cos[i] * s
        inverse = 1 / ((along - rho) ** 2 + across**2)
        logs[i] = log((1 - rho * rho) * inverse) - LOG_TURN
        real[i] = ((1 + rho * rho) * along - 2 * rho) * inverse
        imaginary[i] = (1 - rho * rho) * across * inverse
    return logs, real, imaginary


@kernel
def _von_mises(cos: np.ndarray, sin: np.ndarray, location: float, kappa: float) -> tuple:
    """As above. F is a Fourier series in I_j / I_0, which come from a backward recurrence."""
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
    logs = kappa * (along - 1) + math.log1p(2 * ratios.sum()) - LOG_TURN
    return logs, along * c - across * s, across * c + along * s


@kernel
def _weibull(log_speed: np.ndarray, shape: float, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Log densities, and the distribution function."""
    logs, below = np.empty(len(log_speed)), np.empty(len(log_speed))
    log_scale, log_shape = math.log(scale), math.log(shape)
    for i in range(len(logs)):
        power = shape * (log_speed[i] - log_scale)
        hazard = exp(min(power, 600.0))
        logs[i], below[i] = log_shape + power - log_speed[i] - hazard, 1 - exp(-hazard)
    return logs, below


@kernel
def _log_gamma_below(shape: float, x: float, log_front: float) -> float:
    """The log of the regularised incomplete gamma function, by its series.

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
def _gamma(speed: np.ndarray, log_speed: np.ndarray, shape: float, scale: float) -> tuple:
    fronts = shape * (log_speed - math.log(scale)) - speed / scale - math.lgamma(shape)
    below = np.empty(len(speed))
    for i in range(len(speed)):
        below[i] = math.exp(_log_gamma_below(shape, speed[i] / scale, fronts[i]))
    return fronts - log_speed, below


@kernel
def _log_calm(calm: float, shape: float, scale: float, gamma: bool) -> float:
    x = calm / scale
    if gamma:
        return _log_gamma_below(shape, x, shape * math.log(x) - x - math.lgamma(shape))
    power = shape * math.log(x)
    return power if power < -40 else math.log(-math.expm1(-math.exp(power)))


@kernel
def _margins(data: np.ndarray, one: np.ndarray, von_mises: bool, gamma: bool) -> tuple:
    if von_mises:
        direction = _von_mises(data[COS], data[SIN], one[0], one[1])
    else:
        direction = _wrapped_cauchy(data[COS], data[SIN], one[0], one[1])
    if gamma:
        return direction, _gamma(data[SPEED], data[LOG_SPEED], one[2], one[3])
    return direction, _weibull(data[LOG_SPEED], one[2], one[3])


@kernel
def class_densities(
    data: np.ndarray, one: np.ndarray, calm: float, von_mises: bool, gamma: bool
) -> np.ndarray:
    """Each site's log density in one class. A calm site has the chance of a speed below `calm`."""
    possible = 0 <= one[1] < (1e8 if von_mises else 1) and 0 < one[2] < 1e8 and 0 < one[3] < np.inf
    if not (possible and abs(one[4]) < 1):
        return np.full(data.shape[1], -np.inf)
    (direction, real, imaginary), (speed, below) = _margins(data, one, von_mises, gamma)
    strength, sign = abs(one[4]), math.copysign(1.0, one[4])
    log_calm, logs = _log_calm(calm, one[2], one[3], gamma), np.empty(len(speed))
    has_direction, has_speed, is_calm = data[HAS_DIRECTION], data[HAS_SPEED], data[CALM]
    for i in range(len(logs)):
        cos, sin = _turn(below[i])
        closeness = min(real[i] * cos + sign * imaginary[i] * sin, 1.0)
        binding = log((1 - strength**2) / ((1 - strength) ** 2 + 2 * strength * (1 - closeness)))
        logs[i] = has_direction[i] * (direction[i] + has_speed[i] * binding)
        logs[i] += has_speed[i] * speed[i] + is_calm[i] * log_calm
    return logs


@kernel
def log_densities(
    data: np.ndarray, classes: np.ndarray, calm: float, von_mises: bool, gamma: bool
) -> np.ndarray:
    logs = np.empty((classes.shape[1], data.shape[1]))
    for k in range(len(logs)):
        row, found = logs[k], class_densities(data, classes[:, k].copy(), calm, von_mises, gamma)
        for i in range(len(row)):
            row[i] = found[i]
    return logs


@kernel
def by_class(data: np.ndarray, labels: np.ndarray, n_classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each class's columns of `data` as one block of a flat array, and where the blocks start."""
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
    """The log-likelihood of each class's own sites, from what `by_class` gave."""
    totals = np.empty(classes.shape[1])
    for k in range(len(totals)):
        block = blocks[starts[k] : starts[k + 1]]
        data = block.reshape(CALM + 1, len(block) // (CALM + 1))
        totals[k] = class_densities(data, classes[:, k].copy(), calm, von_mises, gamma).sum()
    return totals


@kernel
def _circle_moments(
    cos: np.ndarray, sin: np.ndarray, used: np.ndarray, centre: complex
) -> tuple[complex, complex]:
    """Weighted sums of the directions and their squares, once the disc is centred on `centre`."""
    real, imaginary = np.empty(len(cos)), np.empty(len(cos))
    squared, crossed = np.empty(len(cos)), np.empty(len(cos))
    for i in range(len(cos)):
        gap = complex(cos[i], sin[i]) - centre
        moved = gap * gap * complex(cos[i], -sin[i]) * (1 / (gap.real**2 + gap.imag**2))
        real[i], imaginary[i] = moved.real, moved.imag
        squared[i], crossed[i] = 2 * moved.real**2 - 1, 2 * moved.real * moved.imag
    first = complex(dot(used, real), dot(used, imaginary))
    return first, complex(dot(used, squared), dot(used, crossed))


@kernel
def fit_wrapped_cauchy(data: np.ndarray, weights: np.ndarray, classes: np.ndarray) -> None:
    """Newton's method on the disc: at the maximum, the points exp(2 pi i F) average zero."""
    for k in range(len(weights)):
        used = weights[k] * data[HAS_DIRECTION]
        total = used.sum() + 1e-300
        centre = classes[1, k] * complex(math.cos(classes[0, k]), math.sin(classes[0, k]))
        for _ in range(100):
            first, second = _circle_moments(data[COS], data[SIN], used, centre)
            first, second = first / total, second / total
            step = (first + second * first.conjugate()) / max(1 - abs(second) ** 2, 1e-12)
            step = step if abs(step) < 0.3 else 0.9 * first
            centre = (centre + step) / (1 + centre.conjugate() * step)
            if abs(step) < 1e-5 or abs(centre) > TIGHTEST:
                break
        classes[0, k] = math.atan2(centre.imag, centre.real)
        classes[1, k] = min(abs(centre), TIGHTEST)


@kernel
def fit_weibull(log_speed: np.ndarray, weights: np.ndarray, classes: np.ndarray) -> None:
    """Newton's method on the shape's profile likelihood."""
    powers = np.empty(len(log_speed))
    for k in range(len(weights)):
        used, shape = weights[k], classes[2, k]
        total, zeroth, mean, step = used.sum(), 0.0, 0.0, 0.0
        if total < 1e-9:
            continue
        middle = dot(used, log_speed) / total
        gaps = log_speed - middle
        for _ in range(100):
            for i in range(len(gaps)):
                powers[i] = used[i] * exp(min(shape * gaps[i], 600.0))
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
        classes[2, k] = shape
        classes[3, k] = math.exp(middle + (math.log(zeroth / total) + step * mean) / shape)


@kernel
def fit_binding(
    data: np.ndarray, weights: np.ndarray, classes: np.ndarray, von_mises: bool, gamma: bool
) -> None:
    """The dependence, given the margins: the better of the best under each sign."""
    n = data.shape[1]
    both, even, odd = data[HAS_DIRECTION] * data[HAS_SPEED], np.empty(n), np.empty(n)
    for k in range(len(weights)):
        (_, real, imaginary), (_, below) = _margins(data, classes[:, k].copy(), von_mises, gamma)
        for i in range(n):
            cos, sin = _turn(below[i])
            even[i], odd[i] = real[i] * cos, imaginary[i] * sin
        used = weights[k] * both
        positive, gain = _fit_strength(even + odd, used, max(classes[4, k], 0.0))
        negative, other = _fit_strength(even - odd, used, max(-classes[4, k], 0.0))
        classes[4, k] = positive if gain >= other else -negative


@kernel
def _fit_strength(cos: np.ndarray, used: np.ndarray, strength: float) -> tuple[float, float]:
    """The concentration of a wrapped Cauchy at zero, and its gain over the uniform."""
    total, moved = used.sum(), np.empty(len(cos))
    if not dot(used, cos) > 0:
        return 0.0, 0.0
    for _ in range(100):
        wide, first, second = 1 + strength**2, 0.0, 0.0
        for i in range(len(cos)):
            moved[i] = (wide * cos[i] - 2 * strength) / (wide - 2 * strength * cos[i])
        for i in range(len(cos)):
            first += used[i] * moved[i]
            second += used[i] * moved[i] ** 2
        step = first / max(2 * (total - second), 1e-300)
        step = step if abs(step) < 0.3 else 0.9 * first / total
        strength = min(max((strength + step) / (1 + strength * step), 0.0), TIGHTEST)
        if abs(step) < 1e-5 or strength == TIGHTEST:
            break
    for i in range(len(cos)):
        moved[i] = used[i] * log((1 - strength**2) / (1 + strength**2 - 2 * strength * cos[i]))
    return strength, moved.sum()
