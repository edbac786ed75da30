"""The plausible sizes of a model's terms, and the default priors that follow from them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from envbayes.inference.core.priors import Prior, PriorOrConstant
from envbayes.models.grouped.data.layout import Layout
from envbayes.models.grouped.data.observations import Groups, Rows
from envbayes.models.grouped.options import LOG_DISPERSION, PARAMETERS


class WorkingPrior(NamedTuple):
    """A vague normal prior, with a `mean` and an `sd` for each of some terms."""

    mean: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True)
class Scales:
    """The scales of the default priors. docs/grouped.md gives the rules.

    They are rounded to 1, 2 or 5 times a power of ten, so that more data seldom change them.

    Attributes
    ----------
    mean
        How large each term could be, at the most. The working prior has these sds.
    centre, mean_sd
        What each term's mean over the groups is likely to be, and how far off that could be.
    sd
        How much each term could differ between groups.
    unpooled_sd
        How far one group's term could be from `centre`.
    log_dispersion
        The log of a typical group's dispersion.
    """

    mean: dict[str, float]
    centre: dict[str, float]
    mean_sd: dict[str, float]
    sd: dict[str, float]
    unpooled_sd: dict[str, float]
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
        shifts = size * slope
        # A shared slope moves every group's intercept alike.
        own_shifts = np.where(np.isin(layout.terms, layout.shared), 0, shifts)
        size = np.where(size > 0, size, 1)

        def scales(
            level: float,
            slopes: float,
            rounding: Callable[[float], float],
            shifts: np.ndarray = shifts,
        ) -> dict[str, float]:
            intercept = math.hypot(level, slopes * np.linalg.norm(shifts)) / size
            values = map(rounding, np.where(is_constant, intercept, slopes * slope))
            return dict(zip(layout.terms, values, strict=True))

        mean = mean_sd = unpooled_sd = scales(predictor.level, 2.5, _round_up)
        sd = scales(predictor.level_sd, 1, _round_up, own_shifts)
        centre = dict.fromkeys(layout.terms, 0.0)
        if layout.distribution.link != "identity":
            # So vague a prior would imply counts that overflow, or shares of only 0 and 1.
            mean_sd, sd = scales(2, 1, _round), scales(2, 0.5, _round, own_shifts)
            unpooled_sd = scales(4, 1, _round)
            overall = np.full(len(design), _overall_level(groups, layout))
            columns = np.linalg.lstsq(design, overall)[0]
            centre = {
                name: float(f"{value:.2g}") if abs(value * typical) > 1e-6 else 0.0
                for name, value, typical in zip(
                    layout.terms, columns, size + column_sd, strict=True
                )
            }
        for table in (mean, mean_sd):
            table[LOG_DISPERSION] = _round_up(abs(predictor.log_dispersion) + 1)
        centre[LOG_DISPERSION], sd[LOG_DISPERSION] = 0.0, 1.0
        return cls(mean, centre, mean_sd, sd, unpooled_sd, predictor.log_dispersion)

    def priors(self, layout: Layout) -> dict[str, PriorOrConstant]:
        """The default prior of each parameter that the layout uses."""

        def normal(sds: Mapping[str, float], terms: Sequence[str]) -> Prior:
            mu = _listed(self.centre, terms)
            return Prior("Normal", mu=mu if np.any(mu) else 0, sigma=_listed(sds, terms))

        priors: dict[str, PriorOrConstant] = {
            "population_mean": normal(self.mean_sd, layout.pooled),
            "population_sd": Prior("HalfNormal", sigma=_listed(self.sd, layout.pooled)),
        }
        if layout.correlated:
            priors["lkj_eta"] = PARAMETERS["lkj_eta"].default
        if layout.shared:
            priors["shared"] = normal(self.mean_sd, layout.shared)
        if layout.unpooled:
            priors["unpooled"] = normal(self.unpooled_sd, layout.unpooled)
        if layout.has_unpooled_dispersion:
            priors["dispersion"] = Prior("LogNormal", mu=self.log_dispersion, sigma=1)
        return priors

    def working_prior(self, terms: Sequence[str]) -> WorkingPrior:
        """The prior under which a group is fitted alone."""
        is_dispersion = np.array([name == LOG_DISPERSION for name in terms], bool)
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


def _overall_level(groups: Groups, layout: Layout) -> float:
    """The linear predictor, less any offset, that gives the mean of all the rows."""
    rows = Rows.join(groups.values())
    total = rows.response.sum() + 0.5
    if layout.distribution.link == "logit":
        level = math.log(total / (rows.known.sum() + 1 - total)) - rows.offset.mean()
    else:
        level = math.log(total) - np.logaddexp.reduce(rows.offset)
    return round(level)


def _listed(scales: Mapping[str, float], terms: Sequence[str]) -> float | np.ndarray:
    """The terms' scales, as one number if they are all the same."""
    values = np.array([scales[name] for name in terms])
    return values if np.ptp(values) else float(values[0])


def _round(value: float) -> float:
    return _round_up(value / 1.5)


def _round_up(value: float) -> float:
    power = math.floor(math.log10(value))
    return next(float(f"{n}e{power}") for n in (1, 2, 5, 10) if n * 10.0**power >= value * 0.999)
