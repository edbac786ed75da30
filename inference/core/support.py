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
from pymc_extras.prior import Prior
from pytensor.compile.mode import Mode

from envbayes.data.core.errors import InputError

# These graphs run once, so compiling them would cost more than it saves.
INTERPRETED = Mode(linker="py", optimizer=None)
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


def check_support(prior: Prior | float, support: Support) -> None:
    """Refuse a prior that is invalid, or that gives weight to impossible values."""
    if support.whole:
        prior_grid(prior, support)
    elif not isinstance(prior, Prior):
        _check_constant(prior, support)
    else:
        typical, ends = typical_value(prior), [*map(prior.parameters.get, ("lower", "upper"))]
        if (
            all(isinstance(end, int | float) for end in ends)
            and ends[0] == ends[1]
            and typical.dtype.kind == "f"
        ):
            raise InputError("its two ends are the same. To fix a parameter, give that number.")
        if typical.dtype.kind != "f":
            raise InputError(f"{prior.distribution} gives whole numbers. Use a continuous prior.")
        if prior.transform:
            lower, upper = TRANSFORMS[prior.transform]
            outside = lower < support.lower or upper > support.upper
        else:
            edges = np.array([support.lower - NEGLIGIBLE, support.upper + NEGLIGIBLE])
            beyond = log_density(prior, edges[np.isfinite(edges)])
            outside = not support.lower <= typical <= support.upper or any(np.isfinite(beyond))
            if isinstance(prior.parameters.get("lower"), Prior):
                check_support(prior["lower"], support)
        if outside:
            raise InputError(
                f"{prior.distribution} gives weight outside the parameter's support, which is "
                f"{support}. Use a prior within it, such as Gamma, LogNormal or TruncatedNormal."
            )


def prior_grid(prior: Prior | float, support: Support) -> tuple[np.ndarray, float]:
    """The values that a whole-number parameter takes, and the share of its prior cut off."""
    if not isinstance(prior, Prior):
        _check_constant(prior, support)
        return np.array([int(prior)]), 0.0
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
    try:
        with warnings.catch_warnings(action="ignore"):
            variable = _distribution(prior)
            if variable.ndim:
                raise ValueError("it describes several values, but the parameter is one number")
            value = support_point(variable)
            pm.logp(variable, value).eval(mode=INTERPRETED)
            if prior.transform:
                value = getattr(pt, prior.transform)(value)
            return np.asarray(value.eval(mode=INTERPRETED))
    except InputError:
        raise
    except (ValueError, TypeError, ParameterValueError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(
            f"these arguments make no valid {prior.distribution} ({cause}). Correct them."
        ) from None


def log_density(prior: Prior, values: ArrayLike) -> np.ndarray:
    """A prior's log density, with any hyperparameters typical; NaN if it is transformed."""
    if prior.transform:
        return np.full(np.shape(values), np.nan)
    with warnings.catch_warnings(action="ignore"):
        return pm.logp(_distribution(prior), values).eval(mode=INTERPRETED)


def draw_prior(prior: Prior | float, size: int, rng: np.random.Generator) -> np.ndarray:
    """Independent draws of a scalar parameter, each with its own hyperparameters."""
    if not isinstance(prior, Prior):
        return np.full(size, prior, float)
    arguments = {key: draw_prior(value, size, rng) for key, value in prior.parameters.items()}
    variable = prior.pymc_distribution.dist(**arguments, size=size)
    if prior.transform:
        variable = getattr(pt, prior.transform)(variable)
    with warnings.catch_warnings(action="ignore"):
        return pm.draw(variable, random_seed=rng, mode=INTERPRETED)


def is_nested(prior: Prior | float) -> bool:
    """Whether any of its arguments has a prior of its own."""
    return isinstance(prior, Prior) and any(isinstance(v, Prior) for v in prior.parameters.values())


def _distribution(prior: Prior) -> pt.TensorVariable:
    arguments = {
        key: typical_value(value) if isinstance(value, Prior) else value
        for key, value in prior.parameters.items()
    }
    continuous = prior.distribution in pm.distributions.continuous.__all__
    return prior.pymc_distribution.dist(**(in_double(arguments) if continuous else arguments))


def in_double(arguments: dict[str, Any]) -> dict[str, np.ndarray]:
    """The arguments as doubles. In PyTensor's single precision a VonMises soon overflows."""
    return {key: np.asarray(value, float) for key, value in arguments.items()}


def _check_constant(value: float, support: Support) -> None:
    if not support.holds(value):
        raise InputError(
            f"{value:g} is outside the parameter's support, which is {support}. Change it."
        )
