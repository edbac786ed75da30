"""The counts' family: its priors, and how they set its parameters at each site.

Every family takes the identity link, so the rest of the model reads the same under all four.
"""

from collections.abc import Mapping
from typing import Any, Literal

from envbayes.inference.core.priors import Parameter, Prior
from envbayes.inference.core.support import POSITIVE, Support
from envbayes.inference.distributions.family import Family

FamilyName = Literal[
    "poisson", "negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial"
]

DISPERSION = ("dispersion_linear", "dispersion_quadratic")
PRIORS_OF = {"size": DISPERSION, "zero_share": ("zero_inflation",)}  # by the family's parameter
# These inverse gammas allow any dispersion, but none so slight that it is Poisson by another name.
# A chain would spend its time on that plateau.
PARAMETERS = {
    "dispersion_linear": Parameter(
        "Negative binomial variance beyond Poisson, for each unit of a site's typical count.",
        Support(lower=0, closed=(0,)),
        Prior("InverseGamma", alpha=0.5, beta=0.05),
    ),
    "dispersion_quadratic": Parameter(
        "Negative binomial variance beyond Poisson, for each unit of its square.",
        POSITIVE,
        Prior("InverseGamma", alpha=0.5, beta=0.001),
    ),
    "zero_inflation": Parameter(
        "Under a zero-inflated family, the share of counts that are extra zeros.",
        Support(0, 1),
        Prior("Beta", alpha=1, beta=3),
    ),
}


def prior_names(family: Family) -> list[str]:
    """The model's parameters that the family needs."""
    return [name for parameter in family.parameters for name in PRIORS_OF[parameter]]


def size_for(values: Mapping[str, Any], typical: Any, widening: Any = 1.0) -> Any:
    """The negative binomial size at which a count of mean `typical` has the stated dispersion.

    size = typical / ((1 + linear + quadratic * typical) * widening - 1)

    It serves arrays and graphs alike. `widening` multiplies the variance. None means Poisson.
    """
    if DISPERSION[0] not in values:
        return None
    linear, quadratic = (values[name] for name in DISPERSION)
    return typical / ((1 + linear + quadratic * typical) * widening - 1)


def family_params(values: Mapping[str, Any], typical: Any, widening: Any = 1.0) -> dict[str, Any]:
    """The family's auxiliary parameters, from the model's. It takes what `size_for` does."""
    size = size_for(values, typical, widening)
    params = {"size": size, "zero_share": values.get("zero_inflation")}
    return {name: value for name, value in params.items() if value is not None}
