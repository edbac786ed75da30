"""Data models for counts: Poisson or negative binomial, with or without extra zeros.

Each is stated by its mean, so the rest of a model reads the same under all four.
"""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pymc as pm

from envbayes.inference.core.priors import Parameter, Prior
from envbayes.inference.core.support import POSITIVE, Support

DataModel = Literal[
    "poisson", "negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial"
]

DISPERSION = ("dispersion_linear", "dispersion_quadratic")
MAX_RATE = 1e15  # NumPy's Poisson fails not far above this
# These inverse gammas allow any dispersion, but none so slight that it is Poisson by another name.
# A chain would spend its time on that plateau.
PARAMETERS = {
    "dispersion_linear": Parameter(
        "Negative binomial variance beyond Poisson, for each unit of a site's usual count.",
        Support(lower=0, closed=(0,)),
        Prior("InverseGamma", alpha=0.5, beta=0.05),
    ),
    "dispersion_quadratic": Parameter(
        "Negative binomial variance beyond Poisson, for each unit of its square.",
        POSITIVE,
        Prior("InverseGamma", alpha=0.5, beta=0.001),
    ),
    "zero_inflation": Parameter(
        "Under a zero-inflated data model, the share of counts that are extra zeros.",
        Support(0, 1),
        Prior("Beta", alpha=1, beta=3),
    ),
}


def parameters_of(data_model: DataModel) -> list[str]:
    names = list(DISPERSION) if "negative_binomial" in data_model else []
    return [*names, "zero_inflation"] if "zero_inflated" in data_model else names


def size_for(values: Mapping[str, Any], usual: Any, widening: Any = 1.0) -> Any:
    """The negative binomial size at which a count of mean `usual` has the stated dispersion.

    It serves arrays and graphs alike. `widening` multiplies that variance. None means Poisson.
    """
    if DISPERSION[0] not in values:
        return None
    linear, quadratic = (values[name] for name in DISPERSION)
    return usual / ((1 + linear + quadratic * usual) * widening - 1)


def observe(counts: np.ndarray, mean: Any, size: Any, zero: Any) -> None:
    """Add the observed variable `counts` to the model in context."""
    arguments = {"mu": mean} if zero is None else {"mu": mean / (1 - zero), "psi": 1 - zero}
    name = "Poisson" if size is None else "NegativeBinomial"
    if size is not None:
        arguments["alpha"] = size
    distribution = getattr(pm, name if zero is None else f"ZeroInflated{name}")
    distribution("counts", **arguments, observed=counts.astype(np.int64), dims="observation")


def draw_counts(mean: np.ndarray, size: Any, zero: Any, rng: np.random.Generator) -> np.ndarray:
    """One count for each mean."""
    if zero is not None:
        mean = mean / (1 - zero) * (rng.random(mean.shape) >= zero)
    if size is not None:
        mean = rng.gamma(size, mean / size)
    return rng.poisson(np.minimum(mean, MAX_RATE))
