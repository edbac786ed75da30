"""The Poisson-lognormal as a PyMC distribution, with each count's noise integrated out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from envbayes.inference.distributions.lognormal_kernels import (
    GRAD_MU,
    GRAD_SD,
    LOGP,
    poisson_lognormal,
)
from envbayes.inference.distributions.poisson import draw_poisson
from envbayes.inference.logp.numba_op import NumbaLogpOp


def logp(counts: TensorVariable, mu: TensorVariable, sd: TensorVariable) -> TensorVariable:
    """The log probability of each of a vector of counts. `sd` may have been broadcast."""
    op = NumbaLogpOp(_logp_and_grad, elementwise=True)
    return op.logp(counts, mu, sd.ravel()[0]) - pt.gammaln(counts + 1)


def _logp_and_grad(counts: np.ndarray, mu: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, ...]:
    rows = poisson_lognormal(counts, mu, sd.item())
    return rows[LOGP], rows[GRAD_MU], rows[GRAD_SD]


def _random(
    mu: np.ndarray, sd: np.ndarray, rng: np.random.Generator, size: Sequence[int] | None = None
) -> np.ndarray:
    return draw_poisson(rng.lognormal(mu, sd, size), rng)


def poisson_lognormal_counts(
    name: str, mu: TensorLike, sd: TensorLike, **options: Any
) -> TensorVariable:
    """Add a vector of Poisson-lognormal counts to the model in context.

    ``count[i] ~ Poisson(exp(mu[i] + sd * z[i]))``, with each standard normal z integrated out.

    Parameters
    ----------
    name
        The variable's name.
    mu
        The mean of each count's log intensity.
    sd
        The sd of the log intensities: one for all the counts.
    **options
        For `pymc.CustomDist`, such as `observed` and `dims`. Fractions need ``dtype="float64"``.

    Returns
    -------
    TensorVariable
        The variable.
    """
    return pm.CustomDist(name, mu, sd, logp=logp, random=_random, **{"dtype": "int64"} | options)
