"""The default priors, and what a user's must meet beyond their support."""

import math
from collections.abc import Mapping

import numpy as np

from envbayes.data.core.errors import InputError, Problems
from envbayes.data.space.circular import TURN
from envbayes.inference.core.priors import Prior, PriorOrConstant, split_prior
from envbayes.inference.core.support import Support, check_support
from envbayes.models.cylindrical.data.sites import CylindricalData
from envbayes.models.cylindrical.options import CLASS_PARAMETERS, SPATIAL, CylindricalOptions

MAX_KAPPA = 700

type Priors = Mapping[str, PriorOrConstant]


def scaled_priors(data: CylindricalData, options: CylindricalOptions) -> dict[str, PriorOrConstant]:
    """The defaults that depend on the speeds, the families or the number of neighbours."""
    priors: dict[str, PriorOrConstant] = {}
    log_median = math.log(np.median(data.emission.speed[data.emission.has_speed]))
    if options.speed_family == "gamma":
        priors["shape"] = Prior("LogNormal", mu=1.5, sigma=1.25)
        priors["scale"] = Prior("LogNormal", mu=round(log_median - 1.5, 1), sigma=1.5)
    else:
        priors["scale"] = Prior("LogNormal", mu=round(log_median, 1), sigma=1)
    if options.direction_family == "von_mises":
        priors["concentration"] = Prior("LogNormal", mu=1, sigma=1.5)
    degrees = data.neighbours.degrees
    mean_degree = degrees[degrees > 0].mean()
    priors[SPATIAL] = Prior("HalfNormal", sigma=float(f"{8 / mean_degree:.1g}"))
    return priors


def check_priors(priors: Priors, options: CylindricalOptions) -> None:
    """Refuse the priors that these options cannot honour, with all of the errors together."""
    problems = Problems()
    for name, prior in priors.items():
        with problems.gather(f"priors.{name}: "):
            if options.method == "em":
                raise InputError(
                    'an EM estimate has no priors. Remove it, or set method = "bayes".'
                )
            elements = split_prior(prior)
            # BIC could choose a number of classes that the list does not fit.
            if name in CLASS_PARAMETERS and len(elements) > 1 and len(options.n_classes) > 1:
                raise InputError(f"lists {len(elements)} classes. Set `n_classes` to that number.")
            for element in elements:
                if name == "location":
                    _check_location(element)
                elif name == "concentration" and options.direction_family == "wrapped_cauchy":
                    check_support(element, Support(0, 1, closed=(0,)))
    problems.raise_any()


def are_exchangeable(priors: Priors) -> bool:
    """Whether every class has the same priors, so that their order means nothing."""
    return all(len(split_prior(prior)) == 1 for prior in priors.values())


def turn_start(prior: PriorOrConstant) -> np.ndarray:
    """The angle that starts the one turn on which a location's prior is defined."""
    if isinstance(prior, Prior) and prior.distribution == "Uniform":
        return np.asarray(prior.parameters.get("lower", 0), float)
    return np.array(-np.pi)


def _check_location(prior: PriorOrConstant) -> None:
    arguments = prior.parameters if isinstance(prior, Prior) else {"mu": prior}
    if isinstance(prior, Prior) and (
        prior.distribution not in ("Uniform", "VonMises")
        or prior.transform
        or any(isinstance(value, Prior) for value in arguments.values())
    ):
        raise InputError("lies on a circle. Use VonMises or Uniform, with fixed arguments.")
    if arguments.get("kappa", 0) > MAX_KAPPA:
        raise InputError(f"PyMC's VonMises overflows above kappa = {MAX_KAPPA}. Lower it.")
    mu, lower, upper = (arguments.get(key, 0) for key in ("mu", "lower", "upper"))
    if max(abs(mu), abs(lower), abs(upper), upper - lower) > TURN + 1e-3:
        raise InputError("reaches beyond one turn. Give it in radians.")
