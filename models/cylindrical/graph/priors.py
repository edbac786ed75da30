"""The default priors, and what a user's must meet beyond their support."""

import math
from collections.abc import Mapping

import numpy as np

from envbayes.data.core.errors import InputError, Problems
from envbayes.data.space.circular import TURN
from envbayes.inference.core.priors import Prior, PriorOrConstant, split_prior
from envbayes.inference.core.support import Support, check_support
from envbayes.models.cylindrical.data.sites import Sites
from envbayes.models.cylindrical.options import PARAMETERS, SPATIAL, CylindricalOptions

MAX_KAPPA = 700

type Priors = Mapping[str, PriorOrConstant]


def defaults(options: CylindricalOptions, sites: Sites) -> dict[str, PriorOrConstant]:
    priors = {name: parameter.default for name, parameter in PARAMETERS.items()}
    emission, degrees = sites.emission, sites.neighbours.degrees
    typical = math.log(np.median(emission.speed[emission.has_speed]))
    priors["scale"] = Prior("LogNormal", mu=round(typical, 1), sigma=1)
    if options.speed_family == "gamma":
        priors["shape"] = Prior("LogNormal", mu=1.5, sigma=1.25)
        priors["scale"] = Prior("LogNormal", mu=round(typical - 1.5, 1), sigma=1.5)
    if options.direction_family == "von_mises":
        priors["concentration"] = Prior("LogNormal", mu=1, sigma=1.5)
    priors[SPATIAL] = Prior("HalfNormal", sigma=float(f"{8 / degrees[degrees > 0].mean():.1g}"))
    return priors


def check(priors: Priors, options: CylindricalOptions) -> None:
    problems = Problems()
    for name, prior in priors.items():
        with problems.gather(f"priors.{name}: "):
            if options.variant == "published":
                raise InputError(
                    'the published variant has no priors. Remove it, or use "bayesian".'
                )
            parts = split_prior(prior)
            if len(parts) > 1 and options.n_classes != (len(parts),):
                raise InputError(f"lists {len(parts)} classes. Set `n_classes` to that number.")
            for one in parts:
                if name == "location":
                    _check_location(one)
                elif name == "concentration" and options.direction_family == "wrapped_cauchy":
                    check_support(one, Support(0, 1, closed=(0,)))
    problems.raise_any()


def exchangeable(priors: Priors) -> bool:
    """Whether every class has the same priors, so that their order means nothing."""
    return all(len(split_prior(prior)) == 1 for prior in priors.values())


def window(prior: PriorOrConstant) -> np.ndarray:
    """Where the one turn starts on which a location's prior is defined."""
    if isinstance(prior, Prior) and prior.distribution == "Uniform":
        return np.asarray(prior.parameters.get("lower", 0), float)
    return np.array(-np.pi)


def _check_location(prior: PriorOrConstant) -> None:
    given = prior.parameters if isinstance(prior, Prior) else {"mu": prior}
    if isinstance(prior, Prior) and (
        prior.distribution not in ("Uniform", "VonMises")
        or prior.transform
        or any(isinstance(value, Prior) for value in given.values())
    ):
        raise InputError("lies on a circle. Use VonMises or Uniform, with fixed arguments.")
    if given.get("kappa", 0) > MAX_KAPPA:
        raise InputError(f"PyMC's VonMises overflows above kappa = {MAX_KAPPA}. Lower it.")
    angles = [given.get(key, 0) for key in ("mu", "lower", "upper")]
    if max(np.abs(angles).max(), angles[2] - angles[1]) > TURN + 1e-3:
        raise InputError("reaches beyond one turn. Give it in radians.")
