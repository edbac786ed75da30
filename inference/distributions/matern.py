"""Matérn fields on a mesh, as a PyMC distribution (Lindgren, Rue and Lindström 2011)."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from envbayes.data.space.mesh import Mesh


def matern_field(
    name: str,
    mesh: Mesh,
    distance: TensorLike,
    sd: TensorLike,
    lag_correlations: TensorLike | None = None,
    *,
    dims: Sequence[str],
) -> TensorVariable:
    """Add a field of smoothness 1 to the model in context, by its values at a mesh's nodes.

    With C and G the mesh's mass and stiffness, and kappa**2 = 8 / distance**2::

        field ~ Normal(0, precision = Q)
        Q     = (kappa**2 C + G) inv(C) (kappa**2 C + G) / (4 pi kappa**2 sd**2)

    Parameters
    ----------
    name
        The variable's name.
    mesh
        Its nodes.
    distance, sd
        The field's range, at which the correlation is about 0.14, and its marginal sd.
    lag_correlations
        For a (time, node) field, its correlation at each time with that at the time before. The
        first must be zero. Every time has the distribution above.
    dims
        The names of its dimensions.

    Returns
    -------
    TensorVariable
    """
    is_series = lag_correlations is not None
    lags = pt.as_tensor(lag_correlations if is_series else np.zeros(1))
    return pm.CustomDist(
        name,
        distance,
        sd,
        lags,
        logp=partial(_logp, mesh, is_series),
        random=partial(_random, mesh, is_series),
        support_point=_support_point,
        signature=f"(),(),(t)->({'t,' if is_series else ''}{len(mesh)})",
        dims=tuple(dims),
    )


def _logp(
    mesh: Mesh,
    is_series: bool,
    value: TensorVariable,
    distance: TensorVariable,
    sd: TensorVariable,
    lags: TensorVariable,
) -> TensorVariable:
    kappa_squared = 8 / distance**2
    variance = (4 * math.pi * kappa_squared * sd**2) * (1 - lags**2)  # of each time's innovation
    innovations = value[None, :]
    if is_series:
        innovations = value - lags[:, None] * pt.roll(value, 1, axis=0)
    white = kappa_squared * mesh.mass * innovations + innovations @ mesh.stiffness.toarray()
    log_root = pt.log(kappa_squared + mesh.spectrum[0]).sum() + np.log(mesh.mass).sum() / 2
    squares = (white**2 / mesh.mass).sum(axis=-1) / variance
    return (log_root - len(mesh) * pt.log(math.tau * variance) / 2 - squares / 2).sum()


def _random(
    mesh: Mesh,
    is_series: bool,
    distance: np.ndarray,
    sd: np.ndarray,
    lags: np.ndarray,
    rng: np.random.Generator,
    size: Sequence[int] | None = None,
) -> np.ndarray:
    values, vectors = mesh.spectrum
    kappa_squared = 8 / np.asarray(distance)[..., None, None] ** 2
    sds = np.asarray(sd)[..., None, None] * np.sqrt(4 * np.pi * kappa_squared)
    white = rng.standard_normal((*(size or ()), lags.shape[-1], len(mesh)))
    fields = (white * sds / (kappa_squared + values)) @ vectors.T
    for time in range(1, lags.shape[-1]):
        lag = lags[..., time, None]
        innovation = np.sqrt(1 - lag**2) * fields[..., time, :]
        fields[..., time, :] = lag * fields[..., time - 1, :] + innovation
    return fields if is_series else fields[..., 0, :]


def _support_point(variable: TensorVariable, *_: TensorVariable) -> TensorVariable:
    return pt.zeros_like(variable)
