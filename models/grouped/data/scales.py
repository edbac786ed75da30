"""The plausible sizes of a model's terms, and the default priors that follow from them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from envbayes.inference.core.priors import Prior, PriorOrConstant
from envbayes.models.grouped.data.layout import Layout
from envbayes.models.grouped.data.observations import Groups
from envbayes.models.grouped.options import LOG_DISPERSION


class WorkingPrior(NamedTuple):
    """A vague normal prior, with a `mean` and an `sd` for each of some terms."""

    mean: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True)
class Scales:
    """The scales of the default priors. docs/grouped.md gives the rules.

    They are rounded up to 1, 2 or 5 times a power of ten, so that more data seldom change them.

    Attributes
    ----------
    mean
        How large each term could plausibly be.
    sd
        How much each term could differ between groups.
    log_dispersion
        The log of a typical group's dispersion.
    """

    mean: dict[str, float]
    sd: dict[str, float]
    log_dispersion: float

    @classmethod
    def from_groups(cls, groups: Groups, layout: Layout) -> Self:
        """The scales that suit these groups' covariates and response."""
        predictor = _predictor_scales(groups, layout)
        design = np.concatenate([rows.design for rows in groups.values()])
        size = np.abs(design.mean(axis=0))
        column_sd = design.std(axis=0)
        is_constant = column_sd <= 1e-12 * size  # as the intercept's column is
        slope = predictor.unit / np.where(is_constant, np.inf, np.maximum(column_sd, 1e-300))
        # An intercept must also take up the slopes' effect at covariates that are far from zero.
        shift = np.linalg.norm(size * slope)
        size = np.where(size > 0, size, 1)
        mean = np.where(is_constant, math.hypot(predictor.level, 2.5 * shift) / size, 2.5 * slope)
        sd = np.where(is_constant, math.hypot(predictor.level_sd, shift) / size, slope)

        means = dict(zip(layout.terms, map(_round_up, mean), strict=True))
        sds = dict(zip(layout.terms, map(_round_up, sd), strict=True))
        means[LOG_DISPERSION] = _round_up(abs(predictor.log_dispersion) + 1)
        sds[LOG_DISPERSION] = 1.0
        return cls(means, sds, predictor.log_dispersion)

    def priors(self, layout: Layout) -> dict[str, PriorOrConstant]:
        """The default prior of each parameter that the layout uses."""
        priors: dict[str, PriorOrConstant] = {
            "population_mean": Prior("Normal", mu=0, sigma=_sigma(self.mean, layout.pooled)),
            "population_sd": Prior("HalfNormal", sigma=_sigma(self.sd, layout.pooled)),
        }
        if layout.unpooled:
            priors["unpooled"] = Prior("Normal", mu=0, sigma=_sigma(self.mean, layout.unpooled))
        if layout.has_unpooled_dispersion:
            priors["dispersion"] = Prior("LogNormal", mu=self.log_dispersion, sigma=1)
        return priors

    def working_prior(self, terms: Sequence[str]) -> WorkingPrior:
        """The prior under which a group is fitted alone."""
        is_dispersion = np.array([name == LOG_DISPERSION for name in terms])
        mean = is_dispersion * float(self.log_dispersion)
        return WorkingPrior(mean, np.where(is_dispersion, 1.0, [self.mean[name] for name in terms]))


class _PredictorScales(NamedTuple):
    unit: float  # a large change in the linear predictor
    level: float  # how far from zero it could lie
    level_sd: float  # how much that could differ between groups
    log_dispersion: float


def _predictor_scales(groups: Groups, layout: Layout) -> _PredictorScales:
    if layout.distribution.link != "identity":
        # A change of one on the log or logit scale is large.
        offset = np.concatenate([rows.offset for rows in groups.values()])
        return _PredictorScales(1.0, 10 + abs(offset.mean()), 2.0, -1.0)
    by_group = [rows.response - rows.offset for rows in groups.values()]
    response = np.concatenate(by_group)
    unit = response.std() or np.abs(response).max() or 1.0
    level = 2.5 * math.hypot(response.mean(), unit)
    squares = sum(values.var() * len(values) for values in by_group)
    within_sd = math.sqrt(squares / max(len(response) - len(by_group), 1))
    return _PredictorScales(unit, level, unit, round(math.log(0.7 * within_sd or unit / 2)))


def _sigma(scales: Mapping[str, float], terms: Sequence[str]) -> float | np.ndarray:
    """The terms' scales, as one number if they are all the same."""
    values = np.array([scales[name] for name in terms])
    return values if np.ptp(values) else float(values[0])


def _round_up(value: float) -> float:
    power = math.floor(math.log10(value))
    return next(float(f"{n}e{power}") for n in (1, 2, 5, 10) if n * 10.0**power >= value * 0.999)
