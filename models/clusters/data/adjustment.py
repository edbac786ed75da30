"""The regression with no cluster, whose fitted values are the offset of every window's model."""

from typing import NamedTuple

import numpy as np
from scipy import special

from envbayes.data.core.errors import InputError, listing
from envbayes.data.tables.formulas import Design, Formula, check_rank
from envbayes.models.clusters.data.areas import Areas
from envbayes.models.clusters.options import ClustersOptions

MAX_ITERATIONS = 50
MAX_STEP = 3.0  # in any cell's linear predictor
TINY = 1e-12
WEEKDAYS = ("Thu", "Fri", "Sat", "Sun", "Mon", "Tue", "Wed")  # from 1 January 1970


class Adjusted(NamedTuple):
    """A fitted regression: (area, time) expected cases, and each term's estimate and its se.

    Where each period has its own level, the intercept is their weighted average.
    """

    expected: np.ndarray
    coefficients: np.ndarray
    standard_errors: np.ndarray


class Adjustment:
    """A Poisson or logistic regression on covariates and a time trend.

        link(mean[a, t]) = offset[a, t] + level[t] + coefficients @ design[:, a, t]

    Every replicate is fitted too, so it is Newton's method with the periods' levels swept out.

    Attributes
    ----------
    names
        The terms, with the intercept first.
    design
        (term, area, time), without the intercept.
    offset, at_risk
        (area, time). A cell is at risk if any case is expected there.
    trials
        (area, time) for the logistic regression, or else None.
    level_axes
        The axes along which a level is shared, counted from the end.
    """

    def __init__(self, areas: Areas, options: ClustersOptions) -> None:
        self.trials = _trials(areas) if options.family == "binomial" else None
        self.at_risk = areas.expected > 0
        formula = Design(Formula(options.formula, stateful=True), areas.covariates)
        matrix, formula_offset = formula(areas.covariates, areas.source)
        columns = dict(zip(formula.names, matrix.T, strict=True))
        columns.pop("Intercept", None)
        trend = options.time_trend if areas.has_times else "none"
        elapsed = areas.periods.elapsed
        if areas.permutation:  # its expected cases have every period's total already
            trend = "none"
        elif options.weekday and trend != "period":
            columns |= _weekdays(areas)
        if trend == "linear":
            columns["time_trend"] = np.tile(elapsed - elapsed.mean(), len(areas.ids))
        self.names = ["Intercept", *columns]
        self.level_axes = (-2,) if trend == "period" else (-2, -1)
        self.design = np.reshape([*columns.values()], (len(columns), *areas.shape))
        self._check_design()
        with np.errstate(all="ignore"):
            if self.trials is None:
                baseline = np.log(areas.expected)
            else:
                scale = areas.cases.sum() / areas.expected.sum()
                baseline = special.logit((areas.expected / self.trials * scale).clip(max=1 - 1e-6))
        self.offset = np.where(self.at_risk, baseline, 0) + formula_offset.reshape(areas.shape)

    @property
    def has_period_levels(self) -> bool:
        """Whether each period has its own level, and so its expected cases sum to its cases."""
        return len(self.level_axes) == 1

    @property
    def is_plain(self) -> bool:
        """Whether it only scales the expected cases to the total."""
        return not self.has_period_levels and not len(self.design)

    def fit(self, cases: np.ndarray) -> Adjusted:
        """The maximum-likelihood fit to (area, time) cases."""
        design = self.design
        coefficients = np.zeros(len(design))
        offset_mean, _ = self._moments(self.offset)
        levels = np.log((self._sum(cases) + TINY) / (self._sum(offset_mean) + TINY))
        for _iteration in range(MAX_ITERATIONS):
            predictor = self.offset + levels + np.tensordot(coefficients, design, 1)
            mean, variance = self._moments(predictor)
            level_weights = self._sum(variance) + TINY
            centres = self._sum(variance * design) / level_weights
            centred = (design - centres).reshape(len(design), cases.size)
            covariance = _invert((centred * variance.ravel()) @ centred.T)
            step = covariance @ (centred @ (cases - mean).ravel())
            level_step = self._sum(cases - mean) / level_weights - np.tensordot(step, centres, 1)
            change = level_step + np.tensordot(step, design, 1)
            if (variance * change**2).sum() < 1e-10:
                break
            damping = min(1, MAX_STEP / np.abs(change[self.at_risk]).max())
            coefficients = coefficients + damping * step
            levels = levels + damping * level_step
        shares = level_weights / level_weights.sum()
        centre = (centres * shares).sum(axis=(1, 2))
        intercept_variance = 1 / level_weights.sum() + centre @ covariance @ centre
        return Adjusted(
            mean,
            np.append((levels * shares).sum(), coefficients),
            np.sqrt([intercept_variance, *covariance.diagonal()]),
        )

    def _sum(self, values: np.ndarray) -> np.ndarray:
        """Sum over the cells that share a level."""
        return values.sum(axis=self.level_axes, keepdims=True)

    def _moments(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each cell's cases."""
        if self.trials is None:
            mean = np.exp(predictor) * self.at_risk
            return mean, mean
        probability = special.expit(predictor) * self.at_risk
        mean = self.trials * probability
        return mean, mean * (1 - probability)

    def _check_design(self) -> None:
        at_risk = self.at_risk.ravel()
        flat = self.design.reshape(len(self.design), at_risk.size)
        matrix = np.vstack([np.ones(at_risk.size), flat]).T[at_risk]
        check_rank(matrix, self.names, "populated row")
        means = self._sum(self.design * self.at_risk) / self._sum(self.at_risk).clip(min=1)
        for name, term, mean in zip(self.names[1:], self.design, means, strict=True):
            if np.ptp((term - mean)[self.at_risk]) < 1e-9 * np.ptp(term):
                raise InputError(
                    f"options.formula: {name} varies only with time, as the periods' levels do. "
                    'Remove it, or set time_trend = "none".'
                )


def _invert(information: np.ndarray) -> np.ndarray:
    """The pseudo-inverse, taken with a unit diagonal so that the terms' units do not matter."""
    if not len(information):
        return information
    scales = (information.diagonal() + TINY) ** -0.5
    scaling = np.outer(scales, scales)
    return np.linalg.pinv(information * scaling, hermitian=True) * scaling


def _weekdays(areas: Areas) -> dict[str, np.ndarray]:
    """A term for each day of the week but one."""
    days = areas.periods.ticks % 7
    names = WEEKDAYS if areas.periods.is_dated else range(7)
    return {
        f"weekday[{names[day]}]": np.tile(days == day, len(areas.ids)).astype(float)
        for day in np.unique(days)[1:]
    }


def _trials(areas: Areas) -> np.ndarray:
    if areas.population is None:
        raise InputError('options.family: "binomial" needs `population` or `controls`. Name one.')
    if len(over := areas.ids[(areas.cases > areas.population).any(axis=1)]):
        raise InputError(
            f"{areas.source}: {listing(over)} have more cases than people. Correct them."
        )
    if areas.cases.sum() == areas.population.sum():
        raise InputError(f"{areas.source}: everyone is a case. Check the population or controls.")
    return areas.population
