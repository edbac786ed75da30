"""How the model's parameters set those of the counts' family, in arrays and in graphs alike.

Every family takes the identity link, so the rest of the model reads the same under all four.
"""

from collections.abc import Mapping
from typing import Any

from envbayes.models.analog.options import DISPERSION

type Numeric = Any  # a number, an array or a TensorVariable: the result is of the arguments' kind


def size_for(values: Mapping[str, Numeric], typical: Numeric, widening: Numeric = 1.0) -> Numeric:
    """The negative binomial size at which a count of mean `typical` has the stated dispersion.

    size = typical / ((1 + linear + quadratic * typical) * widening - 1)

    `widening` multiplies the variance. None means Poisson.
    """
    if DISPERSION[0] not in values:
        return None
    linear, quadratic = (values[name] for name in DISPERSION)
    return typical / ((1 + linear + quadratic * typical) * widening - 1)


def family_params(
    values: Mapping[str, Numeric], typical: Numeric, widening: Numeric = 1.0
) -> dict[str, Numeric]:
    """The family's auxiliary parameters, from the model's. It takes what `size_for` does."""
    size = size_for(values, typical, widening)
    params = {"size": size, "zero_share": values.get("zero_inflation")}
    return {name: value for name, value in params.items() if value is not None}
