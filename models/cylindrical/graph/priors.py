"""The default priors, and what a user's must meet beyond their support."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from envbayes.data.core.errors import InputError, Problems
from envbayes.data.space.circular import TURN
from envbayes.inference.core.prior_forms import ByLabel, GivenPrior, is_fixed, split_prior
from envbayes.inference.core.priors import Prior, PriorOrConstant
from envbayes.inference.core.support import Support, check_support
from envbayes.models.cylindrical.data.sites import CylindricalData
from envbayes.models.cylindrical.options import CLASS_PARAMETERS, SPATIAL, CylindricalOptions

MAX_KAPPA = 700
VON_MISES = {("VonMises", "kappa", "mu")}
LOCATION_FORMS = VON_MISES, {("Uniform", "lower", "upper")}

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


def check_priors(priors: Mapping[str, Any], options: CylindricalOptions) -> None:
    """Refuse the priors that these options cannot honour, with all of the errors together."""
    problems = Problems()
    for name, prior in priors.items():
        with problems.gather(f"priors.{name}: "):
            if options.method == "em":
                raise InputError(
                    'an EM estimate has no priors. Remove it, or set method = "bayes".'
                )
            is_by_label = isinstance(prior, ByLabel)
            parts = prior.priors.values() if is_by_label else [prior]
            elements = [element for part in parts for element in split_prior(part)]
            # The number of classes that is chosen might not fit the list.
            if name in CLASS_PARAMETERS and len(options.n_classes) > 1:
                if is_by_label:
                    raise InputError("names classes. Set `n_classes` to one number.")
                if len(elements) > 1:
                    raise InputError(
                        f"lists {len(elements)} classes. Set `n_classes` to that number."
                    )
            if name == "location" and is_by_label and _form(elements) not in LOCATION_FORMS:
                raise InputError(
                    "by class, give each a VonMises with `mu` and `kappa`, or each a Uniform with "
                    "`lower` and `upper`."
                )
            for element in elements:
                if name == "location":
                    _check_location(element)
                elif name == "concentration" and options.direction_family == "wrapped_cauchy":
                    check_support(element, Support(0, 1, closed=(0,)))
    problems.raise_any()


def default_location(given: GivenPrior | None) -> dict[str, PriorOrConstant]:
    """The uniform default as a VonMises, if some classes have one, so that all share one form."""
    if isinstance(given, ByLabel) and _form(list(given.priors.values())) == VON_MISES:
        return {"location": Prior("VonMises", mu=0.0, kappa=1e-9)}
    return {}


def are_exchangeable(priors: Priors) -> bool:
    """Whether every class has the same priors, so that their order means nothing."""
    return all(len(split_prior(prior)) == 1 for prior in priors.values())


def turn_start(prior: PriorOrConstant) -> np.ndarray:
    """The angle that starts the one turn on which a location's prior is defined."""
    if isinstance(prior, Prior) and prior.distribution == "Uniform":
        return np.asarray(prior.parameters.get("lower", 0), float)
    return np.array(-np.pi)


def _form(priors: list[Any]) -> set[tuple[str, ...]]:
    """The priors' distributions, each with the names of its arguments."""
    return {
        (prior.distribution, *sorted(prior.parameters)) if isinstance(prior, Prior) else ()
        for prior in priors
    }


def _check_location(prior: Any) -> None:
    arguments = prior.parameters if isinstance(prior, Prior) else {"mu": prior}
    is_circular = getattr(prior, "distribution", "") in ("Uniform", "VonMises")
    if not is_fixed(prior) and (
        not is_circular or prior.transform or prior.hyperpriors or prior.bounds
    ):
        raise InputError(
            "lies on a circle. Use VonMises or Uniform, with fixed arguments and no truncation."
        )
    if arguments.get("kappa", 0) > MAX_KAPPA:
        raise InputError(f"PyMC's VonMises overflows above kappa = {MAX_KAPPA}. Lower it.")
    mu, lower, upper = (arguments.get(key, 0) for key in ("mu", "lower", "upper"))
    if max(abs(mu), abs(lower), abs(upper), upper - lower) > TURN + 1e-3:
        raise InputError("reaches beyond one turn. Give it in radians.")
