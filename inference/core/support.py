"""Checks a prior's values and support, which `Prior` itself does not."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError

from envbayes.data.core.errors import InputError
from envbayes.inference.core.evaluation import INTERPRETED, interpreted
from envbayes.inference.core.prior_forms import (
    BOUNDS,
    GivenPrior,
    Horseshoe,
    Prior,
    PriorOrConstant,
    argument_names,
    as_number,
    is_nested,
)

# A Poisson or like prior cannot be given bounds. It is cut to fit if it loses no more than this.
MAX_CUT = 0.05
NEGLIGIBLE = 1e-9
MAX_GRID_VALUE = 10_000
TRANSFORMS = {"exp": (0, math.inf), "softplus": (0, math.inf), "sigmoid": (0, 1)}  # their ranges


@dataclass(frozen=True)
class Support:
    """The values a parameter can take: whole numbers in [lower, upper], or reals between them."""

    lower: float = -math.inf
    upper: float = math.inf
    whole: bool = False
    closed: tuple[float, ...] = ()  # ends at which a real one may be fixed, to switch a term off

    def __str__(self) -> str:
        if self.whole:
            upper = "up" if self.upper == math.inf else f"to {self.upper:g}"
            return f"whole numbers from {self.lower:g} {upper}"
        if self.upper == math.inf:
            return "real numbers" if self.lower == -math.inf else f"numbers above {self.lower:g}"
        return f"numbers between {self.lower:g} and {self.upper:g}"

    def holds(self, value: float) -> bool:
        """Whether a parameter may be fixed at this value."""
        if self.whole:
            return self.lower <= value <= self.upper and value % 1 == 0
        return self.lower < value < self.upper or value in self.closed


POSITIVE = Support(lower=0)


def check_support(prior: GivenPrior, support: Support) -> None:
    """Refuse one number's prior if it is invalid, or gives weight to impossible values."""
    if isinstance(prior, Horseshoe):
        if support != Support():
            raise InputError(
                f"a horseshoe takes any real value, but the parameter's support is {support}. Use "
                "a univariate distribution."
            )
    elif support.whole:
        prior_grid(prior, support)
    elif not isinstance(prior, Prior):
        _check_constant(as_number(prior), support)
    else:
        typical = typical_value(prior)
        if typical.dtype.kind != "f":
            raise InputError(f"{prior.distribution} gives whole numbers. Use a continuous prior.")
        if prior.transform:
            lower, upper = TRANSFORMS[prior.transform]
            outside = lower < support.lower or upper > support.upper
        else:
            edges = np.array([support.lower - NEGLIGIBLE, support.upper + NEGLIGIBLE])
            beyond = log_density(prior, edges[np.isfinite(edges)])
            outside = not support.lower <= typical <= support.upper or any(np.isfinite(beyond))
            for key in prior.hyperpriors.keys() & set(BOUNDS):
                limits = {key: getattr(support, key)}
                check_support(prior[key], Support(**limits))
        if outside:
            raise InputError(
                f"{prior.transform or prior.distribution} gives weight outside the parameter's "
                f"support, which is {support}. {_advice(prior, support)}"
            )


def _advice(prior: Prior, support: Support) -> str:
    """How to bring a prior within a support."""
    ends = {key: getattr(support, key) for key in BOUNDS if math.isfinite(getattr(support, key))}
    bounds = " and ".join(f"{key} = {end:g}" for key, end in ends.items())
    if prior.transform or not prior.centered:
        return f"Use a centred distribution with no transform, and truncate it with {bounds}."
    if prior.bounds or argument_names(prior.distribution) >= set(BOUNDS):
        return f"Keep its bounds within {bounds}."
    usual = {(0.0, 1.0): "a Beta", (0.0, math.inf): "a Gamma or a HalfNormal"}
    other = usual.get((support.lower, support.upper))
    return f"Truncate it with {bounds}{f', or use {other}' if other else ''}."


def prior_grid(prior: GivenPrior, support: Support) -> tuple[np.ndarray, float]:
    """The values that a whole-number parameter takes, and the share of its prior cut off."""
    if not isinstance(prior, Prior):
        _check_constant(as_number(prior), support)
        return np.array([as_number(prior)], int), 0.0
    bounds = [prior.parameters[key] for key in ("lower", "upper") if key in prior.parameters]
    if is_nested(prior) or typical_value(prior).dtype.kind == "f":
        raise InputError(
            f"the parameter takes {support}. Use a discrete prior with fixed arguments, such as "
            "DiscreteUniform, Poisson or BetaBinomial."
        )
    values = np.arange(support.lower, min(support.upper, MAX_GRID_VALUE) + 1).astype(np.int64)
    mass = np.exp(log_density(prior, values))
    cut = 1 - mass.sum()
    if cut > MAX_CUT or not all(support.holds(bound) for bound in bounds):
        raise InputError(
            f"this {prior.distribution} prior reaches outside the parameter's support, which is "
            f"{support}. Move it inside."
        )
    kept = np.flatnonzero(mass > NEGLIGIBLE)
    return values[kept[0] : kept[-1] + 1], max(cut, 0.0)


def typical_value(prior: Prior) -> np.ndarray:
    """A value in the bulk of a prior, after checking that its arguments are valid."""
    lower, upper = (prior.parameters.get(key) for key in BOUNDS)
    has_ends = isinstance(lower, int | float) and isinstance(upper, int | float)
    if has_ends and lower == upper and prior.distribution in pm.distributions.continuous.__all__:
        raise InputError("its two ends are the same. To fix a parameter, give that number.")
    try:
        with warnings.catch_warnings(action="ignore"):
            variable = _distribution(prior)
            if variable.ndim:
                raise ValueError("it describes several values, but the parameter is one number")
            value = support_point(variable).eval(mode=INTERPRETED)
            if prior.bounds:
                value = prior.inside_bounds(value, _typical_arguments(prior))
            logp = pm.logp(variable, value).eval(mode=INTERPRETED)
            if prior.bounds and not np.isfinite(logp):
                raise ValueError("it has no weight between `lower` and `upper`")
            if prior.transform:
                value = getattr(pt, prior.transform)(value).eval(mode=INTERPRETED)
            return np.asarray(value)
    except InputError:
        raise
    except (ValueError, TypeError, ParameterValueError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(
            f"these arguments make no valid {prior.distribution} ({cause}). Correct them."
        ) from None


def log_density(prior: GivenPrior, values: ArrayLike) -> np.ndarray:
    """A prior's log density, with any hyperparameters typical; NaN if it is transformed."""
    assert isinstance(prior, Prior)
    if prior.transform:
        return np.full(np.shape(values), np.nan)
    with warnings.catch_warnings(action="ignore"):
        return pm.logp(_distribution(prior), values).eval(mode=INTERPRETED)


def draw_prior(prior: PriorOrConstant, size: int, rng: np.random.Generator) -> np.ndarray:
    """Independent draws of a scalar parameter, each with its own hyperparameters."""
    if not isinstance(prior, Prior):
        return np.full(size, prior, float)
    arguments = prior.parameters | {
        key: draw_prior(value, size, rng) for key, value in prior.hyperpriors.items()
    }
    with warnings.catch_warnings(action="ignore"), interpreted():
        variable = prior.dist(_as_needed(prior, arguments), size=size)
        if prior.transform:
            variable = getattr(pt, prior.transform)(variable)
        return pm.draw(variable, random_seed=rng, mode=INTERPRETED)


def _distribution(prior: Prior) -> pt.TensorVariable:
    return prior.dist(_typical_arguments(prior))


def _typical_arguments(prior: Prior) -> dict[str, Any]:
    typical = {key: typical_value(value) for key, value in prior.hyperpriors.items()}
    return _as_needed(prior, prior.parameters | typical)


def _as_needed(prior: Prior, arguments: dict[str, Any]) -> dict[str, Any]:
    is_continuous = prior.distribution in pm.distributions.continuous.__all__
    return in_double(arguments) if is_continuous else arguments


def in_double(arguments: dict[str, Any]) -> dict[str, np.ndarray]:
    """The arguments as doubles. In PyTensor's single precision a VonMises soon overflows."""
    return {key: np.asarray(value, float) for key, value in arguments.items()}


def _check_constant(value: float, support: Support) -> None:
    if not support.holds(value):
        raise InputError(
            f"{value:g} is outside the parameter's support, which is {support}. Change it."
        )
