"""Count distributions for data that may be fractions, which PyMC's own would cut to whole numbers.

Their densities have gamma functions in place of factorials. Their draws are whole, held as floats.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable
from scipy import special

from envbayes.inference.distributions.poisson import draw_poisson


def poisson(name: str, mean: TensorLike, zero_share: TensorLike, **keywords: Any) -> TensorVariable:
    """Add counts that are zero with probability `zero_share`, and otherwise Poisson(mean)."""
    return pm.CustomDist(
        name,
        mean,
        zero_share,
        logp=_poisson_logp,
        random=_draw_poisson,
        dtype="float64",
        **keywords,
    )


def binomial(name: str, trials: TensorLike, logit_p: TensorLike, **keywords: Any) -> TensorVariable:
    """Add binomial counts. The trials may be fractions too, which a draw rounds down."""
    return pm.CustomDist(
        name,
        trials,
        logit_p,
        logp=_binomial_logp,
        random=_draw_binomial,
        dtype="float64",
        **keywords,
    )


def _poisson_logp(
    count: TensorVariable, mean: TensorVariable, zero_share: TensorVariable
) -> TensorVariable:
    logp = count * pt.log(mean) - mean - pt.gammaln(count + 1) + pt.log1p(-zero_share)
    return pt.where(count > 0, logp, pt.logaddexp(pt.log(zero_share), logp))


def _binomial_logp(
    count: TensorVariable, trials: TensorVariable, logit_p: TensorVariable
) -> TensorVariable:
    log_choose = pt.gammaln(trials + 1) - pt.gammaln(count + 1) - pt.gammaln(trials - count + 1)
    return log_choose + count * logit_p - trials * pt.softplus(logit_p)


def _draw_poisson(
    mean: np.ndarray,
    zero_share: np.ndarray,
    rng: np.random.Generator,
    size: Sequence[int] | None = None,
) -> np.ndarray:
    sampled = rng.random(size or mean.shape) >= zero_share
    return draw_poisson(mean * sampled, rng).astype(float)


def _draw_binomial(
    trials: np.ndarray,
    logit_p: np.ndarray,
    rng: np.random.Generator,
    size: Sequence[int] | None = None,
) -> np.ndarray:
    return np.asarray(rng.binomial(trials.astype(np.int64), special.expit(logit_p), size), float)
