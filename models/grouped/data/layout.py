"""Which of a formula's terms are pooled, and priors to suit their scales."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from envbayes.data.core.errors import Problems, listing, suggest
from envbayes.inference.core.priors import Prior, PriorOrConstant, split_prior
from envbayes.inference.distributions.families import get_family
from envbayes.inference.distributions.family import Family
from envbayes.models.grouped.data.observations import Observations
from envbayes.models.grouped.options import LOG_DISPERSION, FamilyName, GroupedOptions


@dataclass(frozen=True)
class Layout:
    """`terms` name the design's columns. `pooled` may end with the log of the dispersion."""

    family: FamilyName
    terms: tuple[str, ...]
    pooled: tuple[str, ...]
    dispersed: bool

    @classmethod
    def of(cls, observations: Observations, options: GroupedOptions) -> "Layout":
        design, family = observations.design, observations.family
        has_free_sd = "sd" in family.parameters and not observations.roles.standard_error
        dispersed = has_free_sd or "size" in family.parameters
        every = [*design.names, *([LOG_DISPERSION] if dispersed else [])]
        choices = design.by_term | {name: [name] for name in every}
        choices_by_key = {_key(name): names for name, names in choices.items() if names}
        chosen: set[str] = set()
        problems = Problems()
        for name in options.pooled or design.names:
            chosen.update(choices_by_key.get(_key(name), ()))
            if _key(name) not in choices_by_key:
                problems.add(f"options.pooled: '{name}' is not a term. {suggest(name, every)}")
        problems.raise_any()
        pooled = tuple(name for name in every if name in chosen)
        return cls(options.family, tuple(design.names), pooled, dispersed)

    @property
    def distribution(self) -> Family:
        """The family that `family` names."""
        return get_family(self.family)

    def params(self, dispersion: Any, known: np.ndarray) -> dict[str, Any]:
        """The family's auxiliary parameters, for arrays and graphs alike.

        They come from a group's `dispersion`, or else from each row's `known` trials or sd.
        """
        parameters = self.distribution.parameters
        if not self.dispersed:
            return dict.fromkeys(parameters, known)
        return {"size": dispersion**-2} if "size" in parameters else {"sd": dispersion}

    @property
    def unpooled(self) -> tuple[str, ...]:
        return tuple(name for name in self.terms if name not in self.pooled)

    @property
    def own_dispersion(self) -> bool:
        return self.dispersed and LOG_DISPERSION not in self.pooled

    @property
    def order(self) -> list[int]:
        """Where each of the design's columns lies in the pooled terms followed by the unpooled."""
        return [(self.pooled + self.unpooled).index(name) for name in self.terms]

    def check(self, priors: Mapping[str, PriorOrConstant]) -> None:
        """Refuse priors that do not fit these terms."""
        problems = Problems()
        for name, prior in priors.items():
            terms = {"unpooled": self.unpooled, "dispersion": ("",) * self.own_dispersion}.get(
                name, self.pooled
            )
            nested = isinstance(prior, Prior) and Prior in map(type, prior.parameters.values())
            if not terms:
                problems.add(f"priors.{name}: with these options the model has none. Remove it.")
            elif len(split_prior(prior)) not in (1, len(terms)):
                problems.add(f"priors.{name}: give one value, or one for each of {listing(terms)}.")
            elif nested and name in ("unpooled", "dispersion"):
                problems.add(
                    f"priors.{name}: a prior within it would be shared by the groups. Use fixed "
                    "arguments, or add the term to `pooled`."
                )
        problems.raise_any()


@dataclass(frozen=True)
class Scales:
    """How large each term could plausibly be (`mean`), and how much it could vary (`sd`).

    They are rounded up to 1, 2 or 5 times a power of ten, so that more data seldom change them.
    """

    mean: dict[str, float]
    sd: dict[str, float]
    log_dispersion: float

    @classmethod
    def of(cls, observations: Observations, layout: Layout) -> "Scales":
        groups = observations.groups.values()
        design = np.concatenate([rows.design for rows in groups])
        offset = np.concatenate([rows.offset for rows in groups])
        # A change of one on the log or logit scale is large.
        unit, level, log_dispersion = 1.0, 10 + abs(offset.mean()), -1.0
        linear = layout.distribution.link == "identity"
        if linear:
            parts = [rows.response - rows.offset for rows in groups]
            response = np.concatenate(parts)
            unit = response.std() or np.abs(response).max() or 1.0
            level = 2.5 * math.hypot(response.mean(), unit)
            freedom = len(response) - len(parts)
            within = math.sqrt(sum(part.var() * len(part) for part in parts) / max(freedom, 1))
            log_dispersion = round(math.log(0.7 * within or unit / 2))
        size, spread = np.abs(design.mean(axis=0)), design.std(axis=0)
        level_like = spread <= 1e-12 * size
        slope = unit / np.where(level_like, np.inf, np.maximum(spread, 1e-300))
        # An intercept must also take up the slopes' effect at covariates that are far from zero.
        carried = np.linalg.norm(size * slope)
        size = np.where(size > 0, size, 1)
        mean = np.where(level_like, math.hypot(level, 2.5 * carried) / size, 2.5 * slope)
        usual = unit if linear else 2.0
        sd = np.where(level_like, math.hypot(usual, carried) / size, slope)
        means, sds = (
            dict(zip(layout.terms, map(_round_up, one), strict=True)) for one in (mean, sd)
        )
        extra = _round_up(abs(log_dispersion) + 1)
        return cls(means | {LOG_DISPERSION: extra}, sds | {LOG_DISPERSION: 1.0}, log_dispersion)

    def priors(self, layout: Layout) -> dict[str, PriorOrConstant]:
        def each(scales: Mapping[str, float], terms: tuple[str, ...]) -> float | np.ndarray:
            values = np.array([scales[name] for name in terms])
            return values if np.ptp(values) else float(values[0])

        priors: dict[str, PriorOrConstant] = {
            "population_mean": Prior("Normal", mu=0, sigma=each(self.mean, layout.pooled)),
            "population_sd": Prior("HalfNormal", sigma=each(self.sd, layout.pooled)),
        }
        if layout.unpooled:
            priors["unpooled"] = Prior("Normal", mu=0, sigma=each(self.mean, layout.unpooled))
        if layout.own_dispersion:
            priors["dispersion"] = Prior("LogNormal", mu=self.log_dispersion, sigma=1)
        return priors

    def vague(self, terms: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of a normal working prior."""
        logs = np.array([name == LOG_DISPERSION for name in terms])
        return logs * float(self.log_dispersion), np.where(logs, 1.0, [self.mean[n] for n in terms])


def _key(name: str) -> str:
    return "".join(name.split()).replace("`", "").casefold()


def _round_up(value: float) -> float:
    power = math.floor(math.log10(value))
    return next(float(f"{n}e{power}") for n in (1, 2, 5, 10) if n * 10.0**power >= value * 0.999)
