"""The regression with no cluster, whose fitted values are the offset of every window's model."""

from typing import NamedTuple

import numpy as np
from scipy import special

from envbayes.data.core.errors import InputError, listing
from envbayes.data.tables.formulas import Design, Formula, check_rank
from envbayes.models.clusters.data.areas import Areas
from envbayes.models.clusters.options import ClustersOptions

MAX_STEPS, LONGEST_STEP = 50, 3.0  # the second, in the linear predictor
TINY = 1e-12


class Adjusted(NamedTuple):
    expected: np.ndarray
    coefficients: np.ndarray  # the intercept is averaged over the periods
    errors: np.ndarray


class Adjustment:
    """A Poisson or logistic regression on covariates and a time trend.

    Every replicate is fitted too, so it is Newton's method with the periods' levels swept out.
    """

    def __init__(self, areas: Areas, options: ClustersOptions) -> None:
        self.trials = _trials(areas) if options.family == "binomial" else None
        self.used = areas.expected > 0
        formula = Design(Formula(options.formula, stateful=True), areas.frame)
        design, offset = formula(areas.frame, areas.source)
        columns = {
            name: one
            for name, one in zip(formula.names, design.T, strict=True)
            if name != "Intercept"
        }
        trend = options.time_trend if areas.timed else "none"
        if trend == "linear":
            steps = np.arange(len(areas.times))
            columns["time_trend"] = np.tile(steps - steps.mean(), len(areas.ids))
        self.names = ["Intercept", *columns]
        self.axes = (0,) if trend == "period" else (0, 1)  # over which a level is shared
        self.design = np.reshape([*columns.values()], (len(columns), *areas.shape))
        self._check()
        with np.errstate(all="ignore"):
            base = areas.expected if self.trials is None else areas.expected / self.trials
            scale = areas.cases.sum() / areas.expected.sum()
            link = (
                np.log(base)
                if self.trials is None
                else special.logit((base * scale).clip(max=1 - 1e-6))
            )
        self.offset = np.where(self.used, link, 0) + offset.reshape(areas.shape)

    def __call__(self, cases: np.ndarray) -> Adjusted:
        design, slopes = self.design, np.zeros(len(self.design))
        totals = (self._sum(one) + TINY for one in (cases, self._moments(self.offset)[0]))
        levels = np.log(np.divide(*totals))
        for _ in range(MAX_STEPS):
            mean, weight = self._moments(self.offset + levels + np.tensordot(slopes, design, 1))
            mass = self._sum(weight) + TINY
            centres = self._sum(weight * design) / mass
            centred = (design - centres).reshape(len(design), cases.size)
            information = (centred * weight.ravel()) @ centred.T
            unit = np.outer(*[(information.diagonal() + TINY) ** -0.5] * 2)
            covariance = (
                np.linalg.pinv(information * unit, hermitian=True) * unit if len(design) else unit
            )
            step = covariance @ (centred @ (cases - mean).ravel())
            shift = self._sum(cases - mean) / mass - np.tensordot(step, centres, 1)
            change = shift + np.tensordot(step, design, 1)
            if (weight * change**2).sum() < 1e-10:
                break
            share = min(1, LONGEST_STEP / np.abs(change[self.used]).max())
            slopes, levels = slopes + share * step, levels + share * shift
        shares = mass / mass.sum()
        centre = (centres * shares).sum(axis=(1, 2))
        variances = [1 / mass.sum() + centre @ covariance @ centre, *covariance.diagonal()]
        return Adjusted(mean, np.append((levels * shares).sum(), slopes), np.sqrt(variances))

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return values.sum(axis=tuple(axis - 2 for axis in self.axes), keepdims=True)

    def _moments(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.trials is None:
            return (mean := np.exp(predictor) * self.used), mean
        chance = special.expit(predictor) * self.used
        return self.trials * chance, self.trials * chance * (1 - chance)

    def _check(self) -> None:
        used = self.used.ravel()
        flat = self.design.reshape(len(self.design), used.size)
        check_rank(np.vstack([np.ones(used.size), flat]).T[used], self.names, "populated row")
        within = self.design - self._sum(self.design * self.used) / self._sum(self.used).clip(min=1)
        for name, whole, rest in zip(self.names[1:], self.design, within, strict=True):
            if np.ptp(rest[self.used]) < 1e-9 * np.ptp(whole):
                raise InputError(
                    f"options.formula: {name} varies only with time, as the periods' levels do. "
                    'Remove it, or set time_trend = "none".'
                )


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
